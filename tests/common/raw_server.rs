//! An HTTP server on loopback that sends whatever its script says, valid or not.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use alternator_lb::Endpoint;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Debug)]
pub struct RawRequest {
    pub method: String,
    /// The path and query.
    pub target: String,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl RawRequest {
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(key, _)| key == name)?;
        Some(value)
    }

    async fn read(stream: &mut BufReader<TcpStream>) -> Option<Self> {
        let mut lines = (&mut *stream).lines();
        let first = lines.next_line().await.ok()??;
        let mut words = first.split(' ').map(str::to_owned);
        let mut request = Self {
            method: words.next()?,
            target: words.next()?,
            headers: Vec::new(),
            body: Vec::new(),
        };
        while let Some((name, value)) = lines.next_line().await.ok()??.split_once(':') {
            let header = (name.to_lowercase(), value.trim().to_owned());
            request.headers.push(header);
        }
        let length = request.header("content-length").unwrap_or("0");
        request.body = vec![0; length.parse().ok()?];
        stream.read_exact(&mut request.body).await.ok()?;
        Some(request)
    }
}

/// Bytes to send. The connection then waits for another request, unless told otherwise.
#[derive(Clone, Debug, Default)]
pub struct RawReply {
    delay: Duration,
    bytes: Vec<u8>,
    then: Then,
}

#[derive(Clone, Debug, Default)]
enum Then {
    #[default]
    Wait,
    Close,
    Repeat(Vec<u8>),
}

impl RawReply {
    /// A well-formed response.
    pub fn new(status: u16, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref();
        let mut head = format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n", body.len());
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
        }
        Self::bytes([head.as_bytes(), b"\r\n", body].concat())
    }

    pub fn ok(body: impl AsRef<[u8]>) -> Self {
        Self::new(200, &[], body)
    }

    /// Exactly these bytes. If they are less than a response, the client is left waiting.
    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), ..Self::default() }
    }

    pub fn silence() -> Self {
        Self::default()
    }

    /// Status 200 and a chunked body that goes on until the client hangs up.
    pub fn endless() -> Self {
        let chunk = format!("1000\r\n{}\r\n", " ".repeat(0x1000));
        Self {
            then: Then::Repeat(chunk.into()),
            ..Self::bytes("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
        }
    }

    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    pub fn then_close(self) -> Self {
        let then = Then::Close;
        Self { then, ..self }
    }
}

/// Dropping it closes the port and every connection.
pub struct RawServer {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

struct State {
    script: Box<dyn FnMut(&RawRequest) -> RawReply + Send>,
    requests: Vec<RawRequest>,
    connections: usize,
    open_connections: usize,
}

impl RawServer {
    pub async fn start(script: impl FnMut(&RawRequest) -> RawReply + Send + 'static) -> Self {
        Self::start_at("127.0.0.1:0", script).await.unwrap()
    }

    pub async fn always(reply: RawReply) -> Self {
        Self::start(move |_| reply.clone()).await
    }

    pub async fn start_at(
        address: &str,
        script: impl FnMut(&RawRequest) -> RawReply + Send + 'static,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let state = Arc::new(Mutex::new(State {
            script: Box::new(script),
            requests: Vec::new(),
            connections: 0,
            open_connections: 0,
        }));
        Ok(Self {
            address: listener.local_addr()?,
            task: tokio::spawn(accept(listener, Arc::clone(&state))),
            state,
        })
    }

    pub fn set_script(&self, script: impl FnMut(&RawRequest) -> RawReply + Send + 'static) {
        self.state.lock().script = Box::new(script);
    }

    pub fn set_reply(&self, reply: RawReply) {
        self.set_script(move |_| reply.clone());
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn endpoint(&self) -> Endpoint {
        super::endpoint(self.url())
    }

    /// Every request so far, probes included.
    pub fn requests(&self) -> Vec<RawRequest> {
        self.state.lock().requests.clone()
    }

    pub fn connections(&self) -> usize {
        self.state.lock().connections
    }

    pub fn open_connections(&self) -> usize {
        self.state.lock().open_connections
    }
}

impl Drop for RawServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        let state = Arc::clone(&state);
        state.lock().connections += 1;
        state.lock().open_connections += 1;
        connections.spawn(async move {
            serve(BufReader::new(stream), &state).await.ok();
            state.lock().open_connections -= 1;
        });
    }
}

async fn serve(mut stream: BufReader<TcpStream>, state: &Mutex<State>) -> io::Result<()> {
    while let Some(request) = RawRequest::read(&mut stream).await {
        let reply = (state.lock().script)(&request);
        state.lock().requests.push(request);
        if !reply.delay.is_zero() {
            tokio::time::sleep(reply.delay).await;
        }
        stream.write_all(&reply.bytes).await?;
        match reply.then {
            Then::Wait => {}
            Then::Close => break,
            Then::Repeat(chunk) => loop {
                stream.write_all(&chunk).await?;
            },
        }
    }
    Ok(())
}
