//! Standard error, written by a thread of its own, so that a reader that stalls or leaves holds up
//! no request. Lines that find no room are dropped.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use tracing::Level;

const MAX_QUEUED_LINES: usize = 1024;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(1);

pub struct Logs {
    queue: Queue,
    /// Disconnects when the thread has ended.
    written: Receiver<()>,
}

/// `None` ends the thread.
#[derive(Clone)]
struct Queue(SyncSender<Option<Vec<u8>>>);

impl Logs {
    pub fn start(level: Level) -> Self {
        let ((sender, lines), (running, written)) =
            (mpsc::sync_channel::<Option<Vec<u8>>>(MAX_QUEUED_LINES), mpsc::channel());
        std::thread::spawn(move || {
            lines.iter().map_while(|line| line).for_each(|line| _ = io::stderr().write_all(&line));
            drop(running);
        });
        let queue = Queue(sender);
        let (logs, writer) = (tracing_subscriber::fmt().with_max_level(level), queue.clone());
        logs.with_ansi(false).with_writer(move || writer.clone()).init();
        Self { queue, written }
    }

    /// Writes what is queued and then `last_words`, unless that takes too long.
    pub fn finish(mut self, last_words: &str) {
        self.queue.write_all(last_words.as_bytes()).ok();
        self.queue.0.try_send(None).ok();
        self.written.recv_timeout(PATIENCE_AT_EXIT).ok();
    }
}

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.try_send(Some(line.to_vec())).ok();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
