//! TLS for the API's server and for every client.

mod client;
mod pem;
mod verifier;

pub use self::{
    client::{Client, Identity, Trust, provider},
    pem::{certificates, key},
};

/// Whether a URL's host, with or without a port, is one that needs no TLS.
pub fn is_loopback(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    name == "localhost"
        || name
            .trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok_and(|address| address.is_loopback())
}
