//! Docker's API with fixed answers, for the states that no real engine can be in on a test machine.

use std::{
    fs,
    io::{BufRead as _, BufReader, Write as _},
    os::unix::net::{UnixListener, UnixStream},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use serde_json::Value;

pub struct MockEngine {
    socket: PathBuf,
    requests: Arc<Mutex<Vec<String>>>,
    has_stopped: Arc<AtomicBool>,
}

impl MockEngine {
    /// `answers` has the body for each path, whatever the query.
    pub fn start(socket: &Path, podman: bool, answers: Value) -> Self {
        let listener = UnixListener::bind(socket).expect("a socket");
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&requests);
        let has_stopped = Arc::new(AtomicBool::new(false));
        let is_over = Arc::clone(&has_stopped);
        let answer = move |mut client: UnixStream| {
            let head: Vec<_> = BufReader::new(&client)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let Some(path) = head.first().and_then(|line| line.split([' ', '?']).nth(1)) else {
                return;
            };
            log.lock().expect("no panic").push(head[0].clone());
            let body = answers.get(path).map_or_else(|| "[]".to_owned(), Value::to_string);
            let kind = if podman { "libpod-api-version: 4\r\n" } else { "" };
            let length = body.len();
            let _ =
                write!(client, "HTTP/1.1 200 OK\r\n{kind}content-length: {length}\r\n\r\n{body}");
        };
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !is_over.load(SeqCst)) {
                // A client may connect long before it asks.
                let answer = answer.clone();
                thread::spawn(move || answer(client));
            }
        });
        Self { socket: socket.to_owned(), requests, has_stopped }
    }

    /// The first line of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().expect("no panic").clone()
    }
}

impl Drop for MockEngine {
    fn drop(&mut self) {
        self.has_stopped.store(true, SeqCst);
        let _ = UnixStream::connect(&self.socket);
        let _ = fs::remove_file(&self.socket);
    }
}
