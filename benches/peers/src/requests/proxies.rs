//! The sidecar beside HAProxy and nginx, each a process with one worker.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::entrant::LEAD_IN;
use super::http;
use super::load::{CONCURRENCY, Load};
use crate::contest::{Contender, Contest};
use crate::machine::{self, Machine};
use crate::report::Target;
use crate::server::{Ledger, Mode, NODES, Server};

const COLUMNS: &[&str] = &["CPU µs a request", "Requests a second", "p50 µs", "p99 µs"];
const STARTING_TIME: Duration = Duration::from_secs(10);
const PEERS: [(&str, Program); 2] = [("haproxy", Program::Haproxy), ("nginx", Program::Nginx)];

#[derive(Clone, Copy)]
enum Program {
    Ours,
    Haproxy,
    Nginx,
}

pub fn sidecar(machine: Machine) -> Result<Contest> {
    let method = format!(
        "A small GetItem from {CONCURRENCY} bare connections, through a proxy to {NODES} nodes. \
         The proxy has a core to itself, and its CPU alone is counted; the callers share the \
         server's. HAProxy and nginx have one worker, no log, and keep their connections to the nodes."
    );
    let mut contest = Contest::new("The sidecar beside HAProxy and nginx", method, COLUMNS);
    let server = Rc::new(Server::start(machine, Mode::Plain)?);
    contest.enter("sidecar", Proxy::start(Program::Ours, &server, machine)?);
    for (name, program) in PEERS {
        contest.enter(name, Proxy::start(program, &server, machine)?);
        contest.ratio("sidecar", name, Target::AtMost(1.0));
        contest.ratio_in("p99 µs", ["sidecar", name], Target::AtMost(1.0));
    }
    Ok(contest)
}

/// Fails if the comparison lacks a program, so that this is known before the other groups run.
pub fn require_proxies() -> Result<()> {
    for (name, _) in PEERS {
        let version = Command::new(name).arg("-v").output();
        version.with_context(|| format!("the sidecar group needs {name} on PATH"))?;
    }
    Ok(())
}

/// The sidecar in front of `server`, and callers of it.
pub async fn start_sidecar(server: &Server) -> Result<(Process, Load)> {
    let listen = free_address()?;
    Ok((Process::start(Program::Ours, listen, server)?, http::bare(listen).await?))
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

impl Program {
    /// The command, and the text of the file that it takes as its last argument.
    fn invocation(self, listen: SocketAddr, server: &Server) -> (&'static [&'static str], String) {
        let lines = |line: fn(&SocketAddr) -> String| -> String {
            server.greeting.nodes.iter().map(line).collect()
        };
        match self {
            Self::Ours => (
                &["alternator-lb", "proxy", "--config"],
                format!("listen = '{listen}'\nseeds = '{}'\n", server.url(0)),
            ),
            Self::Haproxy => (
                &["haproxy", "-db", "-f"],
                format!(
                    "global\n nbthread 1\n maxconn 1000\n\
                     listen nodes\n mode http\n bind {listen}\n balance roundrobin\n \
                     http-reuse always\n timeout connect 2s\n timeout client 2m\n \
                     timeout server 15s\n{}",
                    lines(|node| format!(" server {} {node}\n", node.ip()))
                ),
            ),
            Self::Nginx => (
                &["nginx", "-e", "stderr", "-p", ".", "-c"],
                format!(
                    "daemon off; master_process off; user root; pid pid;\n\
                     events {{ worker_connections 1000; }}\n\
                     http {{ access_log off; keepalive_requests 1000000000;\n\
                     client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;\n\
                     uwsgi_temp_path .; scgi_temp_path .;\n\
                     upstream nodes {{ {} keepalive 512; keepalive_requests 1000000000; }}\n\
                     server {{ listen {listen}; location / {{ proxy_pass http://nodes;\n\
                     proxy_http_version 1.1; proxy_set_header Connection ''; }} }} }}\n",
                    lines(|node| format!("server {node}; "))
                ),
            ),
        }
    }
}

/// Ends its process when it is dropped.
pub struct Process {
    child: Child,
    _directory: TempDir,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The process inherits this thread's one core.
    fn start(program: Program, listen: SocketAddr, server: &Server) -> Result<Self> {
        let (directory, (words, settings)) = (TempDir::new()?, program.invocation(listen, server));
        fs::write(directory.path().join("settings"), settings)?;
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).arg("settings").current_dir(&directory).stdout(Stdio::null());
        let child = command.spawn().with_context(|| format!("{} is not on PATH", words[0]))?;
        let (process, start) = (Self { child, _directory: directory }, Instant::now());
        while TcpStream::connect(listen).is_err() {
            ensure!(start.elapsed() < STARTING_TIME, "{} does not listen", words[0]);
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(process)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

struct Proxy {
    process: Process,
    load: Load,
    runtime: Runtime,
    server: Rc<Server>,
    machine: Machine,
    sent: usize,
    seen: Ledger,
}

impl Proxy {
    fn start(program: Program, server: &Rc<Server>, machine: Machine) -> Result<Self> {
        let listen = free_address()?;
        let (process, runtime) = (Process::start(program, listen, server)?, machine::runtime()?);
        let (load, server) = (runtime.block_on(http::bare(listen))?, Rc::clone(server));
        Ok(Self { process, load, runtime, server, machine, sent: 0, seen: Ledger::default() })
    }
}

impl Contender for Proxy {
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>> {
        let cpu_time = || machine::cpu_time_of(self.process.id());
        machine::pin(&[self.machine.server]);
        self.load.run(&self.runtime, LEAD_IN)?;
        self.server.take_ledger()?;
        let before = cpu_time()?;
        let burst = self.load.run(&self.runtime, time)?;
        let (cpu, requests) = (cpu_time()? - before, burst.requests as f64);
        machine::pin(&[self.machine.client]);
        self.sent += burst.requests;
        self.seen.add(&self.server.take_ledger()?);
        Ok(vec![
            cpu.as_secs_f64() * 1e6 / requests,
            requests / burst.elapsed.as_secs_f64(),
            burst.latency_micros.median(),
            burst.latency_micros.quantile(0.99),
        ])
    }

    fn verify(&self) -> Result<String> {
        let by_node = (0..NODES).map(|wanted| self.seen.count(|_, node| node == wanted));
        let least = by_node.min().unwrap_or(0) as f64 / self.sent as f64;
        ensure!(least >= 0.5 / NODES as f64, "traffic did not spread: one node had {least:.2}");
        Ok(format!("each node {:.0}% or more", 100.0 * least))
    }
}
