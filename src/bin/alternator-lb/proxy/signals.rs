//! The signals that stop the command, and the one that must not.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};

/// Completes at SIGTERM or Ctrl-C. Either is caught from the time of this call.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut first, mut second) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    #[cfg(windows)]
    let (mut first, mut second) =
        (tokio::signal::windows::ctrl_close()?, tokio::signal::windows::ctrl_c()?);
    Ok(async move {
        tokio::select! {
            biased;
            _ = first.recv() => {}
            _ = second.recv() => {}
        }
    })
}

/// Other proxies reload at SIGHUP. By default it would end this one in the middle of its writes.
pub fn survive_hangups() -> io::Result<()> {
    #[cfg(unix)]
    {
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                tracing::warn!("SIGHUP is ignored, since settings are read only at the start");
            }
        });
    }
    Ok(())
}
