//! Secrets and users' keys appear in no `Debug` output, log or error.

use std::fmt::{Debug, Write};

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{Affinity, Tls};

use crate::authority::Authority;
use crate::common::*;
use crate::*;

const TOKEN: &str = "a-session-token";
const USERS_KEY: &str = "ada@example.test";

#[track_caller]
fn assert_hidden(text: &str, secret: &str) {
    let as_bytes = format!("{:?}", secret.as_bytes());
    assert!(
        !text.contains(secret) && !text.contains(as_bytes.trim_matches(['[', ']'])),
        "{secret} is shown"
    );
}

#[tokio::test]
async fn nothing_shows_a_secret_or_a_key_whatever_goes_wrong() {
    let authority = Authority::named("ours");
    let (certificate, private_key) = authority.issue("alternator.test");
    let cluster = three_nodes().credentials(ROLE, SECRET).tls(&certificate, &private_key);
    let (cluster, logs) = (cluster.start().await.unwrap(), Logs::capture());
    let tls = Tls::new().ca_pem(authority.pem()).server_name("alternator.test");
    let tls = tls.client_certificate_pem(certificate, &*private_key);
    let key = Credentials::new(ROLE, SECRET).session_token(TOKEN);
    let builder = seeded(&cluster).credentials(key.clone()).tls(tls.clone());
    let builder = builder.affinity(Affinity::AnyWrite).token_aware().track_hot_partitions();
    let alternator = builder.clone().connect().await.unwrap();

    let mut shown = String::new();
    let mut show = |value: &dyn Debug| write!(shown, "{value:?}").unwrap();
    let (ways, write) = (Way::all(&alternator), Op::increment(&string(USERS_KEY)));
    write.call(&alternator).await.unwrap();
    wait_until(|| alternator.token_routing(TABLE).is_active()).await;
    for fault in [Fault::InternalError, Fault::Throttling, Fault::Disconnect] {
        cluster.on_request(move |_| Some(fault));
        for way in &ways {
            show(&way.run(&write).await.unwrap_err());
        }
    }
    let hot = alternator.hot_partitions(1);
    assert_eq!(hot[0].key(), USERS_KEY);
    show(&(key, tls, builder, &ways, hot, alternator.stats()));

    // The SDK's own trace events quote its requests, which is not ours to change.
    let text = logs.text();
    let ours: String = text.lines().filter(|line| line.contains(" alternator_lb")).collect();
    assert_mentions(&ours, &["InternalServerError"]);
    for secret in [SECRET, TOKEN, private_key.lines().nth(1).unwrap()] {
        assert_hidden(&shown, secret);
        assert_hidden(&text, secret);
    }
    assert_hidden(&(shown + &ours), USERS_KEY);
}

#[test]
fn a_refused_setting_is_not_quoted_if_it_may_be_secret() {
    let builder = || Alternator::builder().seed("https://127.0.0.1");
    let broken_key = format!("-----BEGIN PRIVATE KEY-----\n{TOKEN}\n");
    let authority = Authority::named("ours");
    let tls = Tls::new().ca_pem(authority.pem());
    for builder in [
        builder().seed(format!("https://app:{TOKEN}@127.0.0.1")),
        builder().credentials(Credentials::new(ROLE, SECRET).session_token(format!("{TOKEN}\n"))),
        builder().credentials(Credentials::new("a/b", TOKEN)),
        builder().tls(tls.clone().ca_pem(&*broken_key)),
        builder().tls(tls.client_certificate_pem(authority.pem(), broken_key)),
    ] {
        let error = builder.clone().connect_lazy().unwrap_err();
        assert_mentions(&error, &["invalid"]);
        assert_hidden(&format!("{builder:?} {error:?}"), TOKEN);
    }
}
