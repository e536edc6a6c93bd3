//! The connections to one address, and which of them must go when there is no room.

use std::{cmp::Reverse, collections::HashMap, net::IpAddr};

use tokio::task::JoinHandle;

pub const MAX_CONNECTIONS: usize = 128;

/// Whom a new client may push out.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    /// Only a client that has more connections. Requests to the API may take long.
    Fair,
    /// Anyone. Scrapes and probes are short, and many pods may come from one address.
    NewestFirst,
}

pub struct Connections {
    sharing: Sharing,
    /// Each client's address, with the task that serves it. The oldest is first.
    open: Vec<(Option<IpAddr>, JoinHandle<()>)>,
}

/// The place of the oldest connection of the client that has most, if that must go for `newcomer`.
fn to_close(
    clients: &[Option<IpAddr>],
    newcomer: Option<IpAddr>,
    sharing: Sharing,
) -> Option<usize> {
    let mut counts = HashMap::new();
    clients.iter().for_each(|client| *counts.entry(*client).or_default() += 1);
    let count = |client: &Option<IpAddr>| counts.get(client).copied().unwrap_or(0);
    let (at, greediest) =
        clients.iter().enumerate().min_by_key(|(_, client)| Reverse(count(client)))?;
    (sharing == Sharing::NewestFirst || count(greediest) > count(&newcomer)).then_some(at)
}

impl Connections {
    pub fn new(sharing: Sharing) -> Self {
        Self { sharing, open: Vec::new() }
    }

    /// False if there is none for this client.
    pub fn make_room(&mut self, client: Option<IpAddr>) -> bool {
        self.open.retain(|(_, task)| !task.is_finished());
        if self.open.len() < MAX_CONNECTIONS {
            return true;
        }
        let clients = Vec::from_iter(self.open.iter().map(|(client, _)| *client));
        to_close(&clients, client, self.sharing).map(|at| self.open.remove(at).1.abort()).is_some()
    }

    pub fn add(&mut self, client: Option<IpAddr>, task: JoinHandle<()>) {
        self.open.push((client, task));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_with_most_connections_loses_its_oldest() {
        let client = |number| Some(IpAddr::from([10, 0, 0, number]));
        for (clients, newcomer, fair, newest_first) in [
            (&[1, 2, 2, 2][..], 1, Some(1), Some(1)),
            (&[1, 2, 2, 2], 2, None, Some(1)),
            (&[1, 2, 3, 4], 5, Some(0), Some(0)),
            (&[1, 2, 1, 2], 2, None, Some(0)),
        ] {
            let clients = Vec::from_iter(clients.iter().copied().map(client));
            let closed = [Sharing::Fair, Sharing::NewestFirst]
                .map(|it| to_close(&clients, client(newcomer), it));
            assert_eq!(closed, [fair, newest_first], "{clients:?}");
        }
    }
}
