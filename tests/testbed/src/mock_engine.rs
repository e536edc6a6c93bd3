//! Docker's API with fixed answers, for the states that no real engine can be in on a test machine.

use std::{
    fs,
    io::{BufRead as _, BufReader, Write as _},
    os::unix::net::{UnixListener, UnixStream},
    path::{Path, PathBuf},
    thread,
};

use serde_json::Value;

pub struct MockEngine(PathBuf);

impl MockEngine {
    /// `answers` has the body for each path, whatever the query.
    pub fn start(socket: &Path, podman: bool, answers: Value) -> Self {
        let listener = UnixListener::bind(socket).expect("a socket");
        thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let head: Vec<_> = BufReader::new(&client)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let Some(path) = head.first().and_then(|line| line.split([' ', '?']).nth(1)) else {
                    continue;
                };
                if path == "/stop" {
                    return;
                }
                let body = answers.get(path).map_or_else(|| "[]".to_owned(), Value::to_string);
                let kind = if podman { "libpod-api-version: 4\r\n" } else { "" };
                let _ = write!(
                    client,
                    "HTTP/1.1 200 OK\r\n{kind}content-length: {}\r\n\r\n{body}",
                    body.len()
                );
            }
        });
        Self(socket.to_owned())
    }
}

impl Drop for MockEngine {
    fn drop(&mut self) {
        let _ = UnixStream::connect(&self.0)
            .and_then(|mut engine| engine.write_all(b"GET /stop HTTP/1.1\r\n\r\n"));
        let _ = fs::remove_file(&self.0);
    }
}
