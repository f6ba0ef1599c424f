//! SRV records from CoreDNS.

use std::fs;
use std::process::Command;
use std::time::Duration;

use alternator_lb::{Balancer, Outcome, Srv};

use crate::process::{Process, free_port, scratch};
use crate::setting;

fn zone(serial: u32, records: &str) -> String {
    format!(
        "$ORIGIN shop.test.\n$TTL 1\n@ SOA ns admin {serial} 60 60 60 1\na A 127.0.0.1\nb A 127.0.0.2\n{records}"
    )
}

/// How many of 400 picks go to each port from 81 to 83.
fn spread(balancer: &Balancer) -> [usize; 3] {
    let ports: Vec<_> = (0..400).map(|_| balancer.pick_any().unwrap().endpoint().port()).collect();
    [81, 82, 83].map(|port| ports.iter().filter(|&&it| it == port).count())
}

#[tokio::test]
#[ignore = "needs CoreDNS: run tests/interop/run"]
async fn ports_weights_priorities_and_ttls_are_followed() {
    let (directory, port) = (scratch("coredns"), free_port());
    let records = "_short._tcp SRV 10 3 81 a\n_short._tcp SRV 10 1 82 b\n_short._tcp SRV 20 5 83 a\n\
                   _short._tcp SRV 10 1 84 missing\n_short._tcp SRV 30 1 85 refused.test.\n\
                   _long._tcp 3600 SRV 0 0 81 a\n";
    fs::write(directory.join("zone"), zone(1, records)).unwrap();
    let config =
        format!("shop.test:{port} {{\nbind 127.0.0.1\nfile zone {{\nreload 100ms\n}}\n}}\n");
    fs::write(directory.join("Corefile"), config).unwrap();
    let mut server = Process::spawn(&mut Command::new(setting("COREDNS_BINARY")), &directory);
    server.wait_for_port(port).await;
    let connect = |name: &str| {
        let source =
            Srv::new(format!("_{name}._tcp.shop.test")).name_server(([127, 0, 0, 1], port).into());
        let period = Duration::from_millis(100);
        Balancer::builder(source).refresh_interval(period).idle_refresh_interval(period).connect()
    };
    assert!(connect("absent").await.unwrap_err().to_string().contains("_absent._tcp.shop.test"));
    let (short, long) = (connect("short").await.unwrap(), connect("long").await.unwrap());
    assert_eq!(spread(&short), [300, 100, 0]);
    let warnings = short.stats().discovery.warnings.concat();
    assert!(warnings.contains("missing.shop.test") && warnings.contains("refused.test"));

    let fall_back = async {
        while let Some(lease) = short.pick_any().ok().filter(|it| it.endpoint().port() != 83) {
            lease.finish(Outcome::Unreachable);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), fall_back).await.unwrap();

    let mut membership = short.membership();
    fs::write(
        directory.join("zone"),
        zone(2, "_short._tcp SRV 0 0 82 a\n_long._tcp 3600 SRV 0 0 82 a\n"),
    )
    .unwrap();
    let changed =
        tokio::time::timeout(Duration::from_secs(30), membership.changed()).await.unwrap();
    assert_eq!(changed.unwrap()[0].url(), "http://127.0.0.1:82");
    assert_eq!(spread(&long), [400, 0, 0]);
}
