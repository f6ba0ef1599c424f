//! A kube-apiserver and its etcd, on loopback. Dropping it kills both.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use http::{Method, Request};
use tokio::process::{Child, Command};

use crate::process::scratch;
use crate::setting;

/// A token for each user: an administrator, and the service account of the manual's example.
const TOKENS: &str =
    "admin,admin,1,system:masters\ncheckout,system:serviceaccount:shop:checkout,2\n";
const PATIENCE: Duration = Duration::from_secs(120);

pub struct ControlPlane {
    directory: PathBuf,
    port: u16,
    etcd_url: String,
    _etcd: Child,
    api_server: Option<Child>,
}

impl ControlPlane {
    pub async fn start() -> Self {
        let directory = scratch("kubernetes");
        let key = rcgen::KeyPair::generate().unwrap();
        fs::write(directory.join("accounts.key"), key.serialize_pem()).unwrap();
        fs::write(directory.join("accounts.pub"), key.public_key_pem()).unwrap();
        fs::write(directory.join("tokens.csv"), TOKENS).unwrap();

        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, clients, peers] = listeners.map(|socket| socket.local_addr().unwrap().port());
        let etcd_url = format!("http://127.0.0.1:{clients}");
        let flags = format!(
            "--listen-client-urls={etcd_url} --advertise-client-urls={etcd_url}
             --listen-peer-urls=http://127.0.0.1:{peers}
             --initial-advertise-peer-urls=http://127.0.0.1:{peers}
             --initial-cluster=default=http://127.0.0.1:{peers}"
        );
        let mut control_plane = Self {
            _etcd: spawn("etcd", &flags, &directory),
            directory,
            port,
            etcd_url,
            api_server: None,
        };
        control_plane.start_api_server().await;
        control_plane
    }

    pub async fn start_api_server(&mut self) {
        let flags = format!(
            "--etcd-servers={} --secure-port={} --cert-dir=.
             --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
             --token-auth-file=tokens.csv --authorization-mode=RBAC
             --service-account-issuer=interop --service-account-key-file=accounts.pub
             --service-account-signing-key-file=accounts.key",
            self.etcd_url, self.port
        );
        let mut server = spawn("kube-apiserver", &flags, &self.directory);
        let start = Instant::now();
        while !self.is_ready().await {
            let is_running = server.try_wait().unwrap().is_none();
            let logs = self.directory.display();
            assert!(is_running && start.elapsed() < PATIENCE, "no API server: see {logs}");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        self.api_server = Some(server);
    }

    pub async fn kill_api_server(&mut self) {
        self.api_server.take().unwrap().kill().await.unwrap();
    }

    /// A client with one of the [`TOKENS`].
    pub fn client(&self, token: &str) -> kube::Result<kube::Client> {
        let mut config =
            kube::Config::new(format!("https://127.0.0.1:{}", self.port).parse().unwrap());
        config.default_namespace = "shop".to_owned();
        config.root_cert_file = Some(self.directory.join("apiserver.crt"));
        config.auth_info.token = Some(token.into());
        config.try_into()
    }

    /// Writes a kubeconfig with one of the [`TOKENS`], and returns its path.
    pub fn kubeconfig(&self, token: &str) -> PathBuf {
        let server = format!("https://127.0.0.1:{}", self.port);
        let text = serde_json::json!({
            "current-context": "test",
            "contexts": [{
                "name": "test",
                "context": {"cluster": "test", "user": "test", "namespace": "shop"},
            }],
            "clusters": [{
                "name": "test",
                "cluster": {"server": server, "certificate-authority": "apiserver.crt"},
            }],
            "users": [{"name": "test", "user": {"token": token}}],
        });
        let path = self.directory.join("kubeconfig");
        fs::write(&path, text.to_string()).unwrap();
        path
    }

    /// Sends YAML or JSON as the administrator.
    pub async fn request(&self, method: Method, path: &str, body: &str) -> kube::Result<String> {
        let request = Request::builder().method(method).uri(path);
        let request = request.header("content-type", "application/yaml");
        self.client("admin")?.request_text(request.body(body.into()).unwrap()).await
    }

    async fn is_ready(&self) -> bool {
        self.request(Method::GET, "/readyz", "").await.is_ok()
    }
}

fn spawn(program: &str, flags: &str, directory: &Path) -> Child {
    let log = directory.join(format!("{program}.log"));
    let log = File::options().create(true).append(true).open(log).unwrap();
    Command::new(PathBuf::from(setting("KUBERNETES_BINARIES")).join(program))
        .args(flags.split_whitespace())
        .current_dir(directory)
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}
