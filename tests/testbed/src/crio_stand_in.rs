//! A CRI server that keeps CRI-O's order, in front of a real runc. Debian does not package CRI-O.
//!
//! CRI-O has the runtime create a container, asks the runtime for its state, and lists it only after
//! that. It lists a pod's sandbox only after it has started.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
};

use bytes::Bytes;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::oneshot,
};

use crate::{
    Run as _, Runc, Scratch,
    protobuf::{Message, with},
};

const SERVICE: &str = "/runtime.v1.RuntimeService/";
const UNIMPLEMENTED: &str = "12";

#[derive(Default)]
struct Listed {
    sandbox: Option<String>,
    /// Each container's id and name.
    containers: Vec<(String, String)>,
}

/// It has one pod, `web-0` in `shop`.
pub struct CrioStandIn {
    pub runc: Runc,
    scratch: Scratch,
    listed: Arc<Mutex<Listed>>,
    _stop: oneshot::Sender<()>,
}

impl Listed {
    /// A request names a container if it holds its id. One that is too short for that asks for all.
    fn answer(&self, method: &str, request: &[u8]) -> Option<Message> {
        let is_meant =
            |id: &str| request.len() < 64 || request.windows(64).any(|it| it == id.as_bytes());
        let containers = self.containers.iter().filter(|(id, _)| is_meant(id));
        let sandbox = self.sandbox.clone().unwrap_or_default();
        Some(match method.strip_prefix(SERVICE)? {
            "Version" => with(2, "cri-o"),
            "ListPodSandbox" if self.sandbox.is_some() && is_meant(&sandbox) => {
                with(1, with(1, sandbox).bytes(2, with(1, "web-0").bytes(3, "shop")))
            }
            "ListPodSandbox" => Message::default(),
            "ListContainers" => containers.fold(Message::default(), |list, (id, name)| {
                let container = with(1, id).bytes(2, &sandbox).bytes(3, with(1, name));
                list.bytes(1, container.bytes(4, with(1, "f".repeat(64))))
            }),
            "ContainerStatus" => with(1, with(8, with(1, CrioStandIn::IMAGE))),
            _ => return None,
        })
    }
}

async fn serve(stream: UnixStream, listed: Arc<Mutex<Listed>>) -> Result<(), h2::Error> {
    let mut connection = h2::server::handshake(stream).await?;
    while let Some(call) = connection.accept().await {
        let (request, mut respond) = call?;
        let listed = Arc::clone(&listed);
        tokio::spawn(async move {
            let (head, mut body) = request.into_parts();
            let mut bytes = Vec::new();
            while let Some(chunk) = body.data().await {
                bytes.extend(chunk?);
            }
            let answer = listed.lock().expect("no panic").answer(head.uri.path(), &bytes);
            let reply = hyper::Response::builder().header("content-type", "application/grpc");
            let mut sender = respond.send_response(reply.body(()).expect("a reply"), false)?;
            let status = if answer.is_some() { "0" } else { UNIMPLEMENTED };
            if let Some(message) = answer {
                sender.send_data(Bytes::from(message.framed()), false)?;
            }
            let mut trailers = hyper::HeaderMap::new();
            trailers.insert("grpc-status", status.parse().expect("a value"));
            sender.send_trailers(trailers)
        });
    }
    Ok(())
}

impl CrioStandIn {
    pub const IMAGE: &str = "localhost/web:1";

    pub fn socket_in(scratch: &Scratch) -> PathBuf {
        scratch.path("crio.sock")
    }

    pub fn start(scratch: &Scratch, runc: Runc) -> Self {
        let listener =
            std::os::unix::net::UnixListener::bind(Self::socket_in(scratch)).expect("a socket");
        listener.set_nonblocking(true).expect("a mode");
        let listed = Arc::new(Mutex::default());
        let (stop, stopped) = oneshot::channel();
        let shared = Arc::clone(&listed);
        thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
            runtime.expect("a runtime").block_on(async {
                let listener = UnixListener::from_std(listener).expect("a listener");
                tokio::spawn(async move {
                    while let Ok((stream, _)) = listener.accept().await {
                        tokio::spawn(serve(stream, Arc::clone(&shared)));
                    }
                });
                let _ = stopped.await;
            });
        });
        Self { runc, scratch: scratch.clone(), listed, _stop: stop }
    }

    /// Creates it as CRI-O does, and gives its id.
    fn create(&self, name: &str, script: &str) -> String {
        let unique = format!("{}{name}", self.scratch.name());
        let id =
            format!("{:0<64.64}", unique.bytes().map(|it| format!("{it:02x}")).collect::<String>());
        self.runc.create(&id, &format!("kubepods/pod1/crio-{id}"), &["sh", "-c", script]);
        self.runc.command().args(["state", &id]).run().ok();
        id
    }

    pub fn run_sandbox(&self) -> String {
        let id = self.create("sandbox", "exec sleep 3600");
        self.runc.command().args(["start", &id]).run().ok();
        self.listed.lock().expect("no panic").sandbox = Some(id.clone());
        id
    }

    pub fn run_container(&self, name: &str, script: &str) -> String {
        let id = self.create(name, script);
        self.listed.lock().expect("no panic").containers.push((id.clone(), name.to_owned()));
        self.runc.command().args(["start", &id]).run().ok();
        id
    }
}
