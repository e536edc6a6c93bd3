//! Small HTTP servers on loopback: one that answers as a test says, and a proxy.

use std::{
    io::{self, BufRead as _, BufReader, Read as _, Write as _},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Instant,
};

#[derive(Clone, Debug)]
pub struct Received {
    /// The request's line and its headers, as they were sent.
    pub head: String,
    pub body: String,
    pub at: Instant,
}

impl Received {
    fn read(client: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(client);
        let lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = Some(lines.collect::<Vec<_>>().join("\n")).filter(|it| !it.is_empty())?;
        let mut request = Self { head, body: String::new(), at: Instant::now() };
        let length = request.header("content-length").map_or(Some(0), |it| it.parse().ok())?;
        let received = reader.take(length).read_to_string(&mut request.body).ok()?;
        (received as u64 == length).then_some(request)
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

/// A whole reply. Each of the `headers` ends in CRLF.
pub fn http_reply(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head =
        format!("HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {}\r\n", body.len());
    [head.as_bytes(), headers.as_bytes(), b"\r\n", body].concat()
}

pub struct HttpServer {
    pub address: String,
    requests: Arc<Mutex<Vec<Received>>>,
}

impl HttpServer {
    fn serving(mut serve: impl FnMut(&Received, TcpStream) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a port");
        let address = listener.local_addr().expect("an address").to_string();
        let server = Self { address, requests: Arc::default() };
        let requests = Arc::clone(&server.requests);
        thread::spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| Arc::strong_count(&requests) > 1)
            {
                let Some(request) = Received::read(&client) else { continue };
                requests.lock().expect("no panic").push(request.clone());
                serve(&request, client);
            }
        });
        server
    }

    /// `answer` gives the bytes to send before the connection is closed.
    pub fn start(mut answer: impl FnMut(&Received) -> Vec<u8> + Send + 'static) -> Self {
        Self::serving(move |request, mut client| drop(client.write_all(&answer(request))))
    }

    /// A proxy that joins every `CONNECT` to one address, whichever host it names.
    pub fn proxy_to(address: &str) -> Self {
        let address = address.to_owned();
        Self::serving(move |_, mut client| {
            let server = TcpStream::connect(&address).expect("the server listens");
            let _ = client.write_all(b"HTTP/1.1 200 -\r\n\r\n");
            for ends in [[&client, &server], [&server, &client]] {
                let [mut from, mut to] = ends.map(|it| it.try_clone().expect("a descriptor"));
                thread::spawn(move || {
                    let _ = io::copy(&mut from, &mut to);
                    to.shutdown(Shutdown::Write)
                });
            }
        })
    }

    pub fn requests(&self) -> Vec<Received> {
        self.requests.lock().expect("no panic").clone()
    }
}
