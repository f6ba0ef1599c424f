//! A server that a test runs on loopback. Dropping it stops the server.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::setting;

pub struct Process(Child);

impl Process {
    /// Runs `command` in `directory`, with its output in a log there.
    pub fn spawn(command: &mut Command, directory: &Path) -> Self {
        let log =
            File::options().create(true).append(true).open(directory.join("output.log")).unwrap();
        let command = command.current_dir(directory).stdout(log.try_clone().unwrap()).stderr(log);
        Self(command.spawn().unwrap())
    }

    /// `name` is as `kill` takes it, such as `STOP`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// How long its main thread has been on a processor.
    pub fn cpu_time(&self) -> Duration {
        let counts = fs::read_to_string(format!("/proc/{}/schedstat", self.0.id())).unwrap();
        Duration::from_nanos(counts.split(' ').next().unwrap().parse().unwrap())
    }

    fn is_running(&mut self) -> bool {
        self.0.try_wait().is_ok_and(|status| status.is_none())
    }

    pub async fn wait_for_exit(&mut self) {
        while self.is_running() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub async fn wait_for_port(&mut self, port: u16) {
        let end = Instant::now() + Duration::from_secs(60);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(self.is_running() && Instant::now() < end, "nothing listens on port {port}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A server with workers of its own must be allowed to stop them. Others may never finish a
        // graceful stop, since their peers' relays run on this thread.
        let end = Instant::now() + Duration::from_secs(2);
        if self.is_running() {
            self.signal("TERM");
        }
        while self.is_running() && Instant::now() < end {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// A port below the range that outgoing connections use, so that it stays free through a restart.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(21_000);
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed));
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// A new, empty directory.
pub fn scratch(name: &str) -> PathBuf {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let name = format!("{name}-{}-{}", std::process::id(), NEXT.fetch_add(1, Relaxed));
    let directory = PathBuf::from(setting("INTEROP_SCRATCH")).join(name);
    fs::create_dir(&directory).unwrap();
    directory
}
