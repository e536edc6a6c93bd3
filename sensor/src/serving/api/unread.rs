//! Bounds the memory of replies that their clients have not read yet.

use axum::{
    body::{Body, HttpBody as _, to_bytes},
    response::{IntoResponse as _, Response},
};
use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::error::Code;

const MAX_BYTES: u32 = 64 << 20;
/// The limit on connections bounds smaller ones.
const LARGE: u64 = 64 << 10;

static ROOM: Semaphore = Semaphore::const_new(MAX_BYTES as usize);

struct Counted {
    bytes: Bytes,
    _room: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Gives the reply if there is room for it until it is sent. One beyond the limit needs all the room.
pub async fn count(response: Response) -> Response {
    let Some(size) = response.body().size_hint().exact().filter(|size| *size > LARGE) else {
        return response;
    };
    let (head, body) = response.into_parts();
    let room = ROOM.try_acquire_many(size.min(MAX_BYTES.into()) as u32);
    match (room, to_bytes(body, usize::MAX).await) {
        (Ok(_room), Ok(bytes)) => {
            Response::from_parts(head, Body::from(Bytes::from_owner(Counted { bytes, _room })))
        }
        _ => Code::Busy.with("other clients have not read their replies yet").into_response(),
    }
}
