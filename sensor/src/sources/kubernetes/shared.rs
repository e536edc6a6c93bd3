//! What the tasks on the Kubernetes thread share.

use std::cell::RefCell;

use tokio::sync::watch;

use super::{connection::Connection, mirror::Mirror};

pub struct Shared {
    pub node_name: String,
    pub connection: Connection,
    /// No borrow lasts over an `await`.
    pub mirror: RefCell<Mirror>,
    /// Raised when the mirror has changed.
    pub news: watch::Sender<()>,
    /// Raised when the rules have been worked out from it.
    pub settled: watch::Sender<()>,
}

impl Shared {
    pub fn change<T>(&self, change: impl FnOnce(&mut Mirror) -> T) -> T {
        let outcome = change(&mut self.mirror.borrow_mut());
        self.news.send_replace(());
        outcome
    }
}
