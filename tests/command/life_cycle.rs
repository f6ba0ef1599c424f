//! Signals, and readers of the command's output that stall or leave.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::authority::Authority;
use crate::common::{RawReply, RawServer, eventually};
use crate::process::{Proxy, Running, command, get, save};

#[tokio::test]
async fn requests_are_retried_and_the_proxy_stops_whatever_becomes_of_its_logs() {
    let (bad, good) = (
        RawServer::always(RawReply::new(500, &[], "")).await,
        RawServer::always(RawReply::ok("")).await,
    );
    for is_full in [false, true] {
        let (reader, writer) = std::os::unix::net::UnixStream::pair().unwrap();
        writer.set_nonblocking(true).unwrap();
        while std::io::Write::write(&mut &writer, &[0; 4096]).is_ok() {}
        writer.set_nonblocking(false).unwrap();
        let _reader = is_full.then_some(reader);

        let nodes = format!("{},{}", bad.endpoint(), good.endpoint());
        let mut command = command(&format!("proxy --listen 0 --admin 0 --nodes {nodes}"));
        command.stderr(std::os::fd::OwnedFd::from(writer));
        let mut proxy = Proxy::of(command).await;
        for _ in 0..20 {
            assert_eq!(proxy.send(get("/")).await.status(), 200);
        }
        proxy.process.signal("TERM").await;
        assert!(proxy.process.child.wait().await.unwrap().success());
    }
}

#[tokio::test]
async fn a_reader_of_the_output_may_leave_early() {
    let mut demo = command("demo").stdout(Stdio::piped()).spawn().unwrap();
    drop(demo.stdout.take());
    assert!(demo.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_hangup_changes_nothing_and_a_second_signal_ends_the_drain() {
    let node = RawServer::always(RawReply::silence()).await;
    let flags = format!("--listen 0 --drain-timeout 1h --nodes {}", node.endpoint());
    let mut command = command(&format!("proxy {flags}"));
    command.stderr(Stdio::piped());
    let mut proxy = Running::start(command);
    let mut logs = BufReader::new(proxy.child.stderr.take().unwrap()).lines();
    let mut caller = TcpStream::connect(proxy.word_after("listening on ").await).await.unwrap();
    caller.write_all(b"POST / HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    eventually(async || node.requests().iter().any(|it| it.method == "POST")).await;
    for (signal, logged) in [("HUP", "is ignored"), ("TERM", "draining"), ("INT", "under way")] {
        proxy.signal(signal).await;
        while !logs.next_line().await.unwrap().expect("it has exited").contains(logged) {}
    }
    assert!(proxy.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_caller_that_never_shakes_hands_does_not_hold_up_the_drain() {
    let (chain, key) = Authority::named("ours").issue("127.0.0.1");
    let (chain, key) = (save("silent-chain", &chain), save("silent-key", &key));
    let tls = format!("--listener-certificate-file {chain} --listener-key-file {key}");
    let patience = "--drain-timeout 1h --caller-idle-timeout 1h";
    let mut proxy = Proxy::start(&format!("--nodes 127.0.0.1:1 {tls} {patience}")).await;
    let _silent = TcpStream::connect(&proxy.address).await.unwrap();
    // Connections are accepted in order, so this one's refusal shows that the first is in.
    let mut later = TcpStream::connect(&proxy.address).await.unwrap();
    later.write_all(b"no TLS here\r\n").await.unwrap();
    later.read_to_end(&mut Vec::new()).await.ok();
    proxy.process.signal("TERM").await;
    assert!(proxy.process.child.wait().await.unwrap().success());
}
