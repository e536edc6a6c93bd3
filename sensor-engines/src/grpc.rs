//! Unary gRPC calls over a Unix socket.
//!
//! The few messages that we use are declared by hand, with only the fields that we read: the
//! generated bindings need `protoc`, and `cargo install` must not.

use std::path::Path;

use anyhow::{Context as _, Result};
use hyper::http::uri::PathAndQuery;
use prost::Message;
use tonic::{
    Code, Request,
    client::Grpc,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

pub struct Client(Grpc<Channel>);

/// A message of which no field is used.
#[derive(Message)]
pub struct Nothing {}

/// A message whose first field is the one string in use.
#[derive(Clone, Message)]
pub struct Text {
    #[prost(string, tag = "1")]
    pub text: String,
}

impl Client {
    pub async fn connect(socket: &Path) -> Result<Self> {
        // tonic hides the cause, which tells a stopped engine from a failing one.
        tokio::net::UnixStream::connect(socket).await?;
        let endpoint = Endpoint::from_shared(format!("unix://{}", socket.display()))?;
        Ok(Self(Grpc::new(endpoint.connect().await?)))
    }

    /// `None` if the server has no such object, or no such service.
    pub async fn call<Q, A>(
        &mut self,
        method: &'static str,
        request: Request<Q>,
    ) -> Result<Option<A>>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        self.0.ready().await?;
        match self.0.unary(request, PathAndQuery::from_static(method), ProstCodec::default()).await
        {
            Ok(reply) => Ok(Some(reply.into_inner())),
            Err(status) if matches!(status.code(), Code::NotFound | Code::Unimplemented) => {
                Ok(None)
            }
            Err(status) => Err(status).context(method),
        }
    }
}
