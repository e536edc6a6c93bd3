//! A private etcd cluster on loopback, and a link to it that can be cut.

use std::{net::TcpStream, process::Command};

use rustix::process::Signal;

use crate::{
    Certificates, Daemon, Link, Output, Run as _, Scratch, eventually, free_address, relay::Relay,
};

pub struct EtcdCluster {
    /// The members' addresses for clients.
    pub urls: Vec<String>,
    peers: Vec<String>,
    members: Vec<Option<Daemon>>,
    tls: Option<[String; 3]>,
    scratch: Scratch,
}

impl EtcdCluster {
    /// With `tls`, it demands a client certificate from the same authority.
    pub fn start(scratch: &Scratch, size: usize, tls: Option<&Certificates>) -> Self {
        let urls =
            |scheme: &str| (0..size).map(|_| format!("{scheme}://{}", free_address())).collect();
        let mut cluster = Self {
            urls: urls(if tls.is_some() { "https" } else { "http" }),
            peers: urls("http"),
            members: (0..size).map(|_| None).collect(),
            tls: tls.map(|it| [it.ca.clone(), it.cert.clone(), it.key.clone()]),
            scratch: scratch.clone(),
        };
        cluster.start_missing();
        cluster
    }

    /// Starts the members that do not run, and waits until all answer.
    pub fn start_missing(&mut self) {
        let all =
            Vec::from_iter(self.peers.iter().enumerate().map(|(at, peer)| format!("m{at}={peer}")))
                .join(",");
        for (at, member) in
            self.members.iter_mut().enumerate().filter(|(_, member)| member.is_none())
        {
            let url = &self.urls[at];
            let peer = &self.peers[at];
            let mut etcd = Daemon::command("etcd");
            etcd.args([
                "--name",
                &format!("m{at}"),
                "--initial-cluster",
                &all,
                "--data-dir",
                &self.scratch.arg(&format!("etcd/m{at}")),
            ]);
            etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
            etcd.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            // A leader that is short of CPU must not pass for dead.
            etcd.args(["--heartbeat-interval=250", "--election-timeout=2500"]);
            if let Some([ca, cert, key]) = &self.tls {
                etcd.args([
                    "--client-cert-auth",
                    "--trusted-ca-file",
                    ca,
                    "--cert-file",
                    cert,
                    "--key-file",
                    key,
                ]);
            }
            *member = Some(Daemon::start(&mut etcd, &self.scratch.path(&format!("etcd-{at}.log"))));
        }
        eventually("etcd is healthy", || self.ctl(&["endpoint", "health"]).code == Some(0));
    }

    pub fn ctl(&self, arguments: &[&str]) -> Output {
        let running = self.urls.iter().zip(&self.members).filter(|(_, member)| member.is_some());
        let mut ctl = Command::new("etcdctl");
        ctl.env("NO_PROXY", "*")
            .arg("--endpoints")
            .arg(Vec::from_iter(running.map(|(url, _)| url.as_str())).join(","));
        if let Some([ca, cert, key]) = &self.tls {
            ctl.args(["--cacert", ca, "--cert", cert, "--key", key]);
        }
        ctl.args(arguments).run()
    }

    pub fn leader(&self) -> usize {
        crate::eventually_some("a leader", || {
            let status = self.ctl(&["endpoint", "status"]).stdout;
            let line = status.lines().find(|line| line.split(", ").nth(4) == Some("true"))?;
            self.urls.iter().position(|url| line.starts_with(&format!("{url},")))
        })
    }

    pub fn pids(&self) -> Vec<u32> {
        self.members.iter().flatten().map(Daemon::pid).collect()
    }

    pub fn kill(&mut self, member: usize) {
        self.members[member].take().inspect(|member| member.signal(Signal::KILL));
    }

    /// Drops all history before now.
    pub fn compact(&self) {
        let reply: serde_json::Value =
            self.ctl(&["get", "any", "-w", "json"]).ok().parse().expect("JSON");
        self.ctl(&["compact", "--physical", &reply["header"]["revision"].to_string()]).ok();
    }
}

impl Drop for EtcdCluster {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
    }
}

/// Ways to a cluster's members that can be made to swallow everything, as a cut cable does: no
/// connection is closed or refused.
pub struct EtcdLink {
    pub urls: Vec<String>,
    relays: Vec<Relay>,
}

impl EtcdLink {
    pub fn to(cluster: &EtcdCluster) -> Self {
        let mut link = Self { urls: Vec::new(), relays: Vec::new() };
        for url in &cluster.urls {
            let (scheme, member) = url.split_once("://").expect("a URL");
            let member = member.to_owned();
            let relay = Relay::start(move || TcpStream::connect(&member), None);
            link.urls.push(format!("{scheme}://{}", relay.address()));
            link.relays.push(relay);
        }
        link
    }

    pub fn set_cut(&self, cut: bool) {
        for relay in &self.relays {
            relay.set_link(if cut { Link::Silent } else { Link::Open });
        }
    }
}
