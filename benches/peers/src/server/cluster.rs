//! The server process: its nodes, and their coming and going.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::{JoinHandle, JoinSet, LocalSet, spawn_local};
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::wire::{self, State};
use super::{Greeting, Ledger, Mode, NODES, Options, grpc};
use crate::machine::{self, cpu_time};
use crate::workload::ring_provider;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 100, 0, 1);
const BACKLOG: u32 = 1024;

struct Cluster {
    state: Rc<State>,
    mode: Mode,
    tls: Option<TlsAcceptor>,
}

pub fn serve(options: &Options) -> Result<()> {
    machine::pin(&[options.core]);
    LocalSet::new().block_on(&machine::runtime()?, async {
        let (authority, tls) = (options.mode == Mode::Tls).then(certify).transpose()?.unzip();
        let cluster = Rc::new(Cluster { state: State::new().into(), mode: options.mode, tls });
        let (mut port, mut tasks) = (0, Vec::new());
        for node in 0..NODES {
            let listener = listen(node, port)?;
            port = listener.local_addr()?.port();
            cluster.state.listed.borrow_mut().push(listener.local_addr()?);
            tasks.push(spawn_local(Rc::clone(&cluster).accept(node, listener)));
        }
        let nodes = cluster.state.listed.borrow().clone();
        println!("{}", serde_json::to_string(&Greeting { nodes, authority })?);
        tokio::select! {
            result = cluster.answer_parent() => result,
            result = cluster.churn(tasks, port), if matches!(options.mode, Mode::Churn | Mode::GrpcChurn) => result,
        }
    })
}

impl Cluster {
    async fn answer_parent(&self) -> Result<()> {
        let (mut lines, mut since) = (BufReader::new(tokio::io::stdin()).lines(), cpu_time());
        while lines.next_line().await?.is_some() {
            let cpu_seconds = (cpu_time() - since).as_secs_f64();
            let listed = self.state.listed.borrow().clone();
            let ledger = Ledger { cpu_seconds, listed, ..self.state.ledger.take() };
            println!("{}", serde_json::to_string(&ledger)?);
            since = cpu_time();
        }
        Ok(())
    }

    /// Aborting this cuts the node's connections too.
    async fn accept(self: Rc<Self>, node: usize, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let (stream, _) = listener.accept().await.expect("the server cannot accept");
            let cluster = Rc::clone(&self);
            connections.spawn_local(async move {
                stream.set_nodelay(true)?;
                match &cluster.tls {
                    Some(tls) => {
                        wire::converse(tls.accept(stream).await?, &cluster.state, node).await
                    }
                    None if matches!(cluster.mode, Mode::Grpc | Mode::GrpcChurn) => {
                        grpc::converse(stream, &cluster.state, node).await
                    }
                    None => wire::converse(stream, &cluster.state, node).await,
                }
            });
            while connections.try_join_next().is_some() {}
        }
    }

    /// No address returns, so whatever a client keeps for each one piles up.
    async fn churn(self: &Rc<Self>, mut tasks: Vec<JoinHandle<()>>, port: u16) -> Result<()> {
        for serial in NODES.. {
            sleep(Duration::from_secs(1)).await;
            let (node, listener) = (1 + serial % (NODES - 1), listen(serial, port)?);
            self.state.listed.borrow_mut()[node] = listener.local_addr()?;
            self.state.ledger.borrow_mut().replaced_nodes += 1;
            let successor = spawn_local(Rc::clone(self).accept(node, listener));
            let leaver = std::mem::replace(&mut tasks[node], successor);
            // By turns, a node crashes under load, or serves until clients have seen it go.
            let notice = Duration::from_secs(if serial % 2 == 0 { 0 } else { 3 });
            spawn_local(async move {
                sleep(notice).await;
                leaver.abort();
            });
        }
        Ok(())
    }
}

fn address(serial: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + serial as u32)
}

fn listen(serial: usize, port: u16) -> Result<TcpListener> {
    let (socket, address) = (TcpSocket::new_v4()?, SocketAddr::from((address(serial), port)));
    socket.set_reuseaddr(true)?;
    socket.bind(address).with_context(|| format!("cannot listen on {address}"))?;
    Ok(socket.listen(BACKLOG)?)
}

/// A fresh authority's PEM certificate, and an acceptor that it vouches for.
fn certify() -> Result<(String, TlsAcceptor)> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Benchmark authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

    let names: Vec<_> = (0..NODES).map(|node| address(node).to_string()).collect();
    let key = KeyPair::generate()?;
    let chain = vec![CertificateParams::new(names)?.signed_by(&key, &authority)?.into()];
    // One cipher for all, whatever a client would prefer.
    let provider = rustls::crypto::CryptoProvider {
        cipher_suites: vec![rustls::crypto::ring::cipher_suite::TLS13_AES_256_GCM_SHA384],
        ..ring_provider()
    };
    let config = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    Ok((authority.pem(), Arc::new(config).into()))
}
