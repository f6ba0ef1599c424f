//! Three etcd members. Their peers reach them through relays, which can cut one off.

use std::path::PathBuf;
use std::process::Command;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::process::{Process, free_port, scratch};
use crate::setting;

struct Member {
    directory: PathBuf,
    client_port: u16,
    peer_port: u16,
    relay_port: u16,
    process: Option<Process>,
}

pub struct Cluster {
    members: Vec<Member>,
    /// The relay port of the member that is cut off.
    cut_off: watch::Sender<Option<u16>>,
}

impl Cluster {
    pub async fn start() -> Self {
        let mut cluster = Self { members: Vec::new(), cut_off: watch::Sender::new(None) };
        for _ in 0..3 {
            let [client_port, peer_port, relay_port] = [(); 3].map(|()| free_port());
            let listener = TcpListener::bind(("127.0.0.1", relay_port)).await.unwrap();
            let cut_off = cluster.cut_off.subscribe();
            tokio::spawn(async move {
                while let Ok((peer, _)) = listener.accept().await {
                    tokio::spawn(relay(peer, relay_port, peer_port, cut_off.clone()));
                }
            });
            cluster.members.push(Member {
                directory: scratch("etcd"),
                client_port,
                peer_port,
                relay_port,
                process: None,
            });
        }
        (0..3).for_each(|member| cluster.launch(member));
        cluster
    }

    pub fn urls(&self) -> impl Iterator<Item = String> {
        self.members.iter().map(|member| format!("http://127.0.0.1:{}", member.client_port))
    }

    pub fn launch(&mut self, index: usize) {
        let peer = |member: &Member| format!("m{0}=http://127.0.0.1:{0}", member.relay_port);
        let peers: Vec<_> = self.members.iter().map(peer).collect();
        let Member { directory, client_port, peer_port, relay_port, process } =
            &mut self.members[index];
        let flags = format!(
            "--name=m{relay_port} --initial-cluster={} --pre-vote --logger=zap
             --listen-client-urls=http://127.0.0.1:{client_port}
             --advertise-client-urls=http://127.0.0.1:{client_port}
             --listen-peer-urls=http://127.0.0.1:{peer_port}
             --initial-advertise-peer-urls=http://127.0.0.1:{relay_port}",
            peers.join(",")
        );
        let mut command = Command::new(setting("ETCD_BINARY"));
        *process = Some(Process::spawn(command.args(flags.split_whitespace()), directory));
    }

    pub fn signal(&self, index: usize, name: &str) {
        self.members[index].process.as_ref().unwrap().signal(name);
    }

    pub fn cut_off(&self, index: Option<usize>) {
        self.cut_off.send_replace(index.map(|index| self.members[index].relay_port));
    }
}

/// A peer names itself in its first request, by the URL that it advertises.
async fn relay(
    mut peer: TcpStream,
    relay_port: u16,
    peer_port: u16,
    mut cut_off: watch::Receiver<Option<u16>>,
) -> std::io::Result<()> {
    let mut head = Vec::with_capacity(4096);
    peer.read_buf(&mut head).await?;
    let text = String::from_utf8_lossy(&head).to_lowercase();
    let involves =
        |port| port == relay_port || text.contains(&format!("x-peerurls: http://127.0.0.1:{port}"));
    let pass_on = async {
        let mut member = TcpStream::connect(("127.0.0.1", peer_port)).await?;
        member.set_nodelay(true).and(peer.set_nodelay(true))?;
        member.write_all(&head).await?;
        tokio::io::copy_bidirectional(&mut peer, &mut member).await.map(drop)
    };
    tokio::select! {
        biased;
        _ = cut_off.wait_for(|port| port.is_some_and(involves)) => Ok(()),
        ended = pass_on => ended,
    }
}
