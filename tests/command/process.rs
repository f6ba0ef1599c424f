//! Running the command, and talking to its proxy.

use std::process::{Output, Stdio};

use alternator_lb::{Channel, Endpoint, Retry};
use bytes::Bytes;
use http::{Request, Response};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

/// Nothing comes from the environment of whoever runs the tests.
pub fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_alternator-lb"));
    command.args(arguments.split_whitespace()).env_clear().stderr(Stdio::null()).kill_on_drop(true);
    command
}

/// Whether it succeeded, and all that it printed.
pub async fn run(arguments: &str) -> (bool, String) {
    let Output { status, stdout, stderr } =
        command(arguments).stderr(Stdio::piped()).output().await.unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

pub fn save(name: &str, text: &str) -> String {
    let path = format!("{}/{name}-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    std::fs::write(&path, text).unwrap();
    path
}

pub struct Running {
    pub child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// The word after `marker`, in the next line that has it.
    pub async fn word_after(&mut self, marker: &str) -> String {
        loop {
            let line = self.lines.next_line().await.unwrap().expect("the command has exited");
            if let Some((_, rest)) = line.split_once(marker) {
                return rest.split([' ', ';']).next().unwrap().to_owned();
            }
        }
    }

    pub async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(Command::new("sh").args(["-c", &kill]).status().await.unwrap().success());
    }
}

pub struct Proxy {
    pub process: Running,
    pub address: String,
    pub admin: String,
}

impl Proxy {
    pub async fn start(flags: &str) -> Self {
        Self::of(command(&format!("proxy --listen 127.0.0.1:0 --admin 127.0.0.1:0 {flags}"))).await
    }

    pub async fn of(command: Command) -> Self {
        let mut process = Running::start(command);
        Self {
            address: process.word_after("listening on ").await,
            admin: process.word_after("admin on ").await,
            process,
        }
    }

    pub fn send(&self, request: Request<String>) -> impl Future<Output = Response<Bytes>> + use<> {
        send(self.address.parse().unwrap(), request)
    }

    pub async fn admin(&self, path: &str) -> (u16, String) {
        let response = send(self.admin.parse().unwrap(), get(path)).await;
        (response.status().as_u16(), text(&response))
    }
}

/// Once, and on a connection of its own.
pub async fn send(node: Endpoint, request: Request<String>) -> Response<Bytes> {
    let channel = Channel::builder(vec![node])
        .retry(Retry::new().max_attempts(1))
        .health(alternator_lb::Health::disabled());
    let (head, body) = channel.connect().await.unwrap().send(request).await.unwrap().into_parts();
    Response::from_parts(head, body.bytes().await.unwrap())
}

pub fn get(path: &str) -> Request<String> {
    Request::get(path).body(String::new()).unwrap()
}

pub fn text(response: &Response<Bytes>) -> String {
    String::from_utf8_lossy(response.body()).into_owned()
}
