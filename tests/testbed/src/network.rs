//! Addresses, certificates and requests, all on loopback.

use std::{
    fs::File,
    net::TcpListener,
    os::{
        fd::AsFd as _,
        linux::net::SocketAddrExt as _,
        unix::net::{SocketAddr, UnixDatagram},
    },
    process::{self, Command},
    time::Duration,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use ureq::{Agent, http::Request};

use crate::{Daemon, Reply, Run as _, Scratch};

/// Puts this thread, and all that it starts from now on, in a network that has only loopback.
pub fn enter_private_network() {
    let scratch = Scratch::new();
    let script = r#"ip link set lo up && touch "$0" && exec sleep 60"#;
    let mut unshare = Daemon::command("unshare");
    unshare.args(["--net", "sh", "-c", script, &scratch.arg("ready")]);
    let mut maker = Daemon::start(&mut unshare, &scratch.path("network.log"));
    maker.until("the network is ready", || scratch.path("ready").exists());
    let network = File::open(format!("/proc/{}/ns/net", maker.pid())).expect("a namespace");
    move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network)).expect("a move");
}

/// Keeps other tests from choosing this address until this process ends. False if one has it.
fn reserve(address: &str) -> bool {
    let name = SocketAddr::from_abstract_name(format!("fanward-test-{address}")).expect("a name");
    UnixDatagram::bind_addr(&name).map(std::mem::forget).is_ok()
}

/// An address that is free, and that stays so while its server is down: the port is below those
/// that the kernel hands out, and is reserved.
pub fn free_address() -> String {
    let ports = (0..20_000).map(|offset| 10_000 + (process::id() + offset) % 20_000);
    let mut addresses = ports.map(|port| format!("127.0.0.1:{port}"));
    addresses.find(|it| reserve(it) && TcpListener::bind(it).is_ok()).expect("a free port")
}

pub fn http(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> Result<Reply, ureq::Error> {
    let config = Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(Duration::from_secs(90)));
    let request = Request::builder().method(method).uri(url);
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let agent = config.build().new_agent();
    let mut reply = match body {
        "" => agent.run(request.body(())?),
        _ => agent.run(request.body(body)?),
    }?;
    let text = reply.body_mut().with_config().limit(1 << 28).read_to_string()?;
    Ok(Reply { status: reply.status().as_u16(), text })
}

/// The paths of an authority's certificate, and of one that it has signed for 127.0.0.1, good for
/// servers and clients.
pub struct Certificates {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

fn make_certificate(subject: &str, cert: &str, key: &str, more: &[&str]) {
    Command::new("openssl")
        .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '))
        .args(["-subj", subject, "-out", cert, "-keyout", key])
        .args(more)
        .run()
        .ok();
}

impl Certificates {
    pub fn new(scratch: &Scratch, name: &str) -> Self {
        Self::also_for(scratch, name, &[])
    }

    /// The certificate is good for these addresses too.
    pub(crate) fn also_for(scratch: &Scratch, name: &str, addresses: &[&str]) -> Self {
        scratch.directory(name);
        let [ca, ca_key, cert, key] = ["ca.pem", "ca.key", "cert.pem", "cert.key"]
            .map(|file| scratch.arg(&format!("{name}/{file}")));
        make_certificate(&format!("/CN={name} authority"), &ca, &ca_key, &[]);
        let names =
            format!("subjectAltName=IP:{}", [&["127.0.0.1"], addresses].concat().join(",IP:"));
        let leaf = ["-addext", &names, "-addext", "basicConstraints=CA:FALSE"];
        let more = [&["-CA", &ca, "-CAkey", &ca_key], &leaf[..]].concat();
        make_certificate(&format!("/CN={name}"), &cert, &key, &more);
        Self { ca, cert, key }
    }

    /// What `openssl req -x509` makes: its own authority. It is for 127.0.0.1 and for `host`.
    pub fn self_signed(scratch: &Scratch, host: &str) -> Self {
        let [cert, key] = ["pem", "key"].map(|ending| scratch.arg(&format!("{host}.{ending}")));
        let names = format!("subjectAltName=IP:127.0.0.1,DNS:{host}");
        make_certificate(&format!("/CN={host}"), &cert, &key, &["-addext", &names]);
        Self { ca: cert.clone(), cert, key }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_handed_out_once_although_nobody_listens_there() {
        let first = free_address();
        assert!(!reserve(&first));
        assert_ne!(free_address(), first);
    }
}
