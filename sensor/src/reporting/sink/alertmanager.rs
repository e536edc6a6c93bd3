//! Sends alerts, by version 2 of Alertmanager's API.

use anyhow::Result;
use jiff::Timestamp;
use serde_json::Value;

use super::{
    Address,
    alert::alert,
    delivery::{Record, Sink},
    http::Endpoint,
};

pub struct Alertmanager(Endpoint);

impl Alertmanager {
    pub fn new(address: &Address) -> Result<Self> {
        Endpoint::new(address, "/api/v2/alerts").map(Self)
    }
}

impl Sink for Alertmanager {
    fn batch(&self) -> usize {
        64
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        let now = Timestamp::now();
        self.0.post(&Value::from_iter(records.iter().map(|it| alert(it, now))).to_string())
    }
}
