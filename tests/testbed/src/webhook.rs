//! A receiver of webhooks, which can be told to fail.

use std::{
    io::{BufRead as _, BufReader, Read as _, Write as _},
    net::{TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
    thread,
};

#[derive(Clone, Debug)]
pub struct Delivery {
    /// The request's line and its headers, in lower case.
    pub head: String,
    pub body: String,
    /// What it was answered.
    pub status: u16,
}

pub struct Webhook {
    pub address: String,
    status: Arc<AtomicU16>,
    deliveries: Arc<Mutex<Vec<Delivery>>>,
}

fn receive(client: &TcpStream, status: u16) -> Option<Delivery> {
    let mut reader = BufReader::new(client);
    let lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = lines.collect::<Vec<_>>().join("\n").to_lowercase();
    let mut body =
        vec![0; head.lines().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?];
    reader.read_exact(&mut body).ok()?;
    let body = String::from_utf8(body).ok()?;
    Some(Delivery {
        head,
        status: if body.contains(Webhook::UNWELCOME) { 413 } else { status },
        body,
    })
}

impl Webhook {
    /// It refuses every body with this in it.
    pub const UNWELCOME: &str = "unwelcome";
    /// It takes the first body with this in it, whatever it answers to others.
    pub const ONCE: &str = "just-once";

    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a port");
        let address = listener.local_addr().expect("an address").to_string();
        let webhook = Self { address, status: Arc::new(200.into()), deliveries: Arc::default() };
        let status = Arc::clone(&webhook.status);
        let deliveries = Arc::clone(&webhook.deliveries);
        thread::spawn(move || {
            let mut once = Some(200);
            for mut client in
                listener.incoming().flatten().take_while(|_| Arc::strong_count(&status) > 1)
            {
                let Some(mut delivery) = receive(&client, status.load(Relaxed)) else { continue };
                delivery.status =
                    once.take_if(|_| delivery.body.contains(Self::ONCE)).unwrap_or(delivery.status);
                let reply = format!(
                    "HTTP/1.1 {} -\r\nconnection: close\r\ncontent-length: 0\r\n\r\n",
                    delivery.status
                );
                deliveries.lock().expect("no panic").push(delivery);
                let _ = client.write_all(reply.as_bytes());
            }
        });
        webhook
    }

    pub fn answer(&self, status: u16) {
        self.status.store(status, Relaxed);
    }

    /// Those that got this answer.
    pub fn deliveries(&self, status: u16) -> Vec<Delivery> {
        self.deliveries
            .lock()
            .expect("no panic")
            .iter()
            .filter(|it| it.status == status)
            .cloned()
            .collect()
    }
}
