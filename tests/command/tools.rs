//! The `doctor` and `demo` subcommands.

use alternator_lb::Alternator;
use alternator_lb::testing::TestCluster;

use crate::process::{Running, command, run};

#[tokio::test]
async fn the_doctor_fails_on_a_problem_and_names_it() {
    let nodes = TestCluster::builder().nodes(1).credentials("app", "secret").start().await.unwrap();
    let key = "--access-key-id app --secret-access-key";
    let check = async |flags: &str, is_sound: bool, words: &str| {
        let (succeeded, output) = run(&format!("doctor {} {flags}", nodes.seed())).await;
        assert!(succeeded == is_sound && output.contains(words), "{flags}: {output}");
        assert!(!output.contains("INFO"), "routine logs bury the report: {output}");
    };
    check(&format!("{key} secret --rack rack1"), true, "the key is accepted").await;
    check(&format!("{key} wrong"), false, "The key is refused").await;
    check("", false, "Set `access_key_id`").await;
    check(&format!("{key} secret --datacenter dc9"), false, "dc9").await;
    check(&format!("{key} secret --rack rack1 --scope dc1"), false, "`scope`").await;
    check(&format!("{key} secret --max-callers 0"), false, "`max_callers`").await;
    assert!(run("doctor --token-aware true").await.1.contains("after ="));
    nodes.add_stopped_node().await.unwrap();
    check(&format!("{key} secret"), false, "NOT reachable").await;
}

#[tokio::test]
async fn the_demo_shows_shares_and_can_leave_its_cluster_running() {
    let mut demo = Running::start(command("demo --serve --nodes 3"));
    assert_eq!(demo.word_after("After adding a node: ").await, "500");
    let cluster =
        Alternator::builder().seed(demo.word_after(" at ").await).connect().await.unwrap();
    cluster.call::<()>("ListTables", &serde_json::json!({})).await.unwrap();
    demo.signal("TERM").await;
    assert!(demo.child.wait().await.unwrap().success());
}
