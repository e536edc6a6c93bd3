//! Tells whoever waits that work on another thread is over.

use tokio::sync::watch;

/// It goes with the work, which is over when its last clone is dropped. So work that is thrown away
/// leaves nobody waiting.
#[derive(Clone)]
pub struct Done(watch::Sender<()>);

#[derive(Clone)]
pub struct Pending(watch::Receiver<()>);

pub fn pair() -> (Done, Pending) {
    let (sender, receiver) = watch::channel(());
    (Done(sender), Pending(receiver))
}

impl Done {
    pub fn is_awaited(&self) -> bool {
        !self.0.is_closed()
    }
}

impl Pending {
    pub fn is_over(&self) -> bool {
        self.0.has_changed().is_err()
    }

    pub async fn over(mut self) {
        // Nothing is ever sent, so this ends only with the last sender.
        let _ = self.0.changed().await;
    }
}
