//! boto3 and the Node SDK through the installed proxy, while nodes fail and the proxy restarts.

use std::process::Command;
use std::time::Duration;

use alternator_lb::Client;
use alternator_lb::testing::{Fault, TestCluster};
use serde_json::json;
use tokio::sync::mpsc;

use crate::process::{Process, free_port, scratch};
use crate::setting;

/// The scripts increment the counters 0 to 39 once each. They wait one second for an answer.
const COUNTERS: usize = 40;
const SLOW: Fault = Fault::Slow(Duration::from_millis(1500));

async fn count_with(program: &str, script: &str) {
    let nodes =
        TestCluster::builder().nodes(4).table("counters", "id").credentials("app", "secret");
    let (nodes, [port, old_admin, admin], directory) =
        (nodes.start().await.unwrap(), [(); 3].map(|()| free_port()), scratch("sidecar"));
    let start = async |admin: u16| {
        let flags = format!(
            "proxy --listen 127.0.0.1:{port} --admin 127.0.0.1:{admin} --seed {}",
            nodes.seed()
        );
        let mut proxy = Process::spawn(
            Command::new(setting("INSTALLED_BINARY")).args(flags.split(' ')).env_clear(),
            &directory,
        );
        proxy.wait_for_port(port).await;
        proxy
    };
    let (sender, mut arrivals) = mpsc::unbounded_channel();
    nodes.on_request(move |request| {
        let counter = request.json()["Key"]["id"]["S"].as_str()?;
        sender.send(counter.to_owned()).ok();
        match counter {
            "5" | "30" => Some(SLOW),
            "10" => Some(Fault::ApplyThenDisconnect),
            "15" => Some(Fault::ApplyThenInternalError),
            _ => None,
        }
    });
    nodes.node(2).kill().await;
    nodes.node(3).set_fault(Fault::Shedding);

    let mut old = start(old_admin).await;
    let mut script_run = tokio::process::Command::new(program);
    let (output, _new) = tokio::join!(
        script_run.args([script, &format!("http://127.0.0.1:{port}")]).kill_on_drop(true).output(),
        async {
            while arrivals.recv().await.unwrap() != "30" {}
            old.signal("TERM");
            while std::net::TcpListener::bind(("127.0.0.1", port)).is_err() {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            // The old process is still draining, so the resend of 30 meets the new one.
            start(admin).await
        }
    );
    // The script may end while the old process still waits for the first copy of 30.
    old.wait_for_exit().await;
    let output = output.unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    print!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success());

    let hits = |counter: usize| {
        nodes
            .item("counters", &json!({"id": {"S": counter.to_string()}}))
            .map(|it| it["hits"]["N"].clone())
    };
    let applied: Vec<_> = (0..COUNTERS).filter_map(hits).collect();
    let acknowledged: usize = printed.split(' ').next().unwrap().parse().unwrap();
    println!("{script}: {acknowledged} acknowledged, {} applied", applied.len());
    assert!(applied.iter().all(|hits| hits == "1"), "{applied:?}");
    // 10 and 15 are applied but unknown. The restart costs one more its answer.
    assert!((37..=applied.len() - 2).contains(&acknowledged) && hits(5).and(hits(30)).is_some());
    check_metrics(admin, &directory).await;
}

async fn check_metrics(admin: u16, directory: &std::path::Path) {
    let client = Client::builder(vec![format!("127.0.0.1:{admin}").parse().unwrap()])
        .connect()
        .await
        .unwrap();
    let metrics = loop {
        let response =
            client.send(http::Request::get("/metrics").body("").unwrap()).buffered().await.unwrap();
        let text = String::from_utf8(response.body().to_vec()).unwrap();
        if text.contains("alternator_lb_node_state")
            && text.contains("HELP alternator_lb_calls_total")
        {
            break text;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    };
    assert!(metrics.contains(r#"operation="UpdateItem""#));
    std::fs::write(directory.join("metrics"), metrics).unwrap();
    let input = std::fs::File::open(directory.join("metrics")).unwrap();
    assert!(
        Command::new(setting("PROMTOOL_BINARY"))
            .args(["check", "metrics"])
            .stdin(input)
            .status()
            .unwrap()
            .success()
    );
}

#[tokio::test]
#[ignore = "needs the installed command, boto3 and promtool: run tests/interop/run"]
async fn no_write_of_boto3s_is_applied_twice() {
    let run =
        async { count_with(&setting("PYTHON_BINARY"), "tests/interop/sidecar_boto3.py").await };
    tokio::time::timeout(Duration::from_secs(120), run).await.unwrap();
}

#[tokio::test]
#[ignore = "needs the installed command, the Node SDK and promtool: run tests/interop/run"]
async fn no_write_of_the_node_sdks_is_applied_twice() {
    let run = async { count_with("node", &setting("NODE_SCRIPT")).await };
    tokio::time::timeout(Duration::from_secs(120), run).await.unwrap();
}
