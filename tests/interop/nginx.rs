//! An nginx on loopback.

use std::path::Path;
use std::process::Command;

use crate::process::Process;
use crate::setting;

/// `http` is the inside of the `http` block. Only with a master can the server be reloaded.
pub async fn start(directory: &Path, port: u16, http: &str, has_master: bool) -> Process {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let paths = temporary.map(|kind| format!("{kind}_temp_path {kind};")).join(" ");
    let master = if has_master { "on" } else { "off" };
    // The workers stay the user who runs the test, since they must read its directory.
    let config = format!(
        "daemon off; master_process {master}; user root; pid nginx.pid; error_log stderr;
         events {{ worker_connections 8192; }}
         http {{ access_log off; {paths} {http} }}"
    );
    std::fs::write(directory.join("nginx.conf"), config).unwrap();
    let mut command = Command::new(setting("NGINX_BINARY"));
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory);
    let mut process = Process::spawn(&mut command, directory);
    process.wait_for_port(port).await;
    process
}
