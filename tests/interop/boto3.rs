//! boto3, through the built `proxy` example, to moto.

use std::collections::HashSet;
use std::process::Stdio;
use std::sync::Mutex;

use alternator_lb::testing::Fault;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::{cluster_over, setting};

#[tokio::test]
#[ignore = "needs moto, boto3 and the built proxy: run tests/interop/run"]
async fn boto3_works_through_the_proxy_after_a_seed_dies() {
    let nodes = cluster_over("MOTO_URL").await;
    let mut proxy = Command::new(setting("PROXY_BINARY"))
        .args(["--listen", "127.0.0.1:0", "--affinity", "rmw"])
        .args(["--seed", &nodes.seed(), "--seed", &nodes.node(1).url()])
        .env("ALTERNATOR_ACCESS_KEY_ID", setting("MOTO_KEY_ID"))
        .env("ALTERNATOR_SECRET_ACCESS_KEY", setting("MOTO_SECRET"))
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut output = BufReader::new(proxy.stdout.take().unwrap()).lines();
    let line = output.next_line().await.unwrap().expect("the proxy has exited");
    let address = line.strip_prefix("listening on ").unwrap();

    // The script's counters are named after what happens to their first increment.
    let struck = Mutex::new(HashSet::new());
    nodes.on_request(move |request| {
        let counter = request.json()["Key"]["pk"]["S"].as_str()?;
        let fault = match counter {
            "applied-then-500" => Fault::ApplyThenInternalError,
            "applied-then-cut" => Fault::ApplyThenDisconnect,
            _ => return None,
        };
        struck.lock().unwrap().insert(counter.to_owned()).then_some(fault)
    });
    nodes.node(0).kill().await;

    let mut script = Command::new(setting("PYTHON_BINARY"));
    script.arg("tests/interop/boto3_workload.py").arg(format!("http://{address}"));
    assert!(script.kill_on_drop(true).status().await.unwrap().success());
    let requests = nodes.requests();
    assert!(requests[1..].iter().all(|&count| count > 0), "{requests:?}");
}
