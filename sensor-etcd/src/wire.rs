//! The messages of etcd's version 3 API, with only the fields in use. They are declared by hand, as
//! the generated bindings need `protoc`, and `cargo install` must not.

use prost::Message;

#[derive(Clone, Message)]
pub struct KeyValue {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub created: u64,
    #[prost(uint64, tag = "3")]
    pub modified: u64,
    #[prost(bytes = "vec", tag = "5")]
    pub value: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct Header {
    #[prost(uint64, tag = "3")]
    pub revision: u64,
}

/// The keys from `key` up to `end`, or that one key. A read, a delete and a watch all begin so.
#[derive(Clone, Message)]
pub struct Span {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub end: Vec<u8>,
    /// In a watch, the first revision to tell of.
    #[prost(uint64, tag = "3")]
    pub from: u64,
}

#[derive(Message)]
pub struct Ranged {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(message, repeated, tag = "2")]
    pub found: Vec<KeyValue>,
}

#[derive(Clone, Message)]
pub struct Put {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

/// One of the three.
#[derive(Clone, Message)]
pub struct Operation {
    #[prost(message, optional, tag = "2")]
    pub(crate) put: Option<Put>,
    #[prost(message, optional, tag = "3")]
    pub(crate) delete: Option<Span>,
    #[prost(message, optional, tag = "4")]
    pub(crate) nested: Option<Transaction>,
}

pub fn span(key: &str, is_prefix: bool) -> Span {
    // No UTF-8 contains this byte.
    let end = if is_prefix { [key.as_bytes(), &[0xff]].concat() } else { Vec::new() };
    Span { key: key.into(), end, from: 0 }
}

impl Operation {
    /// A lease of 0 is none.
    pub fn put(key: &str, value: impl Into<Vec<u8>>, lease: i64) -> Self {
        Self { put: Some(Put { key: key.into(), value: value.into(), lease }), ..Self::default() }
    }

    pub fn delete(key: &str) -> Self {
        Self { delete: Some(span(key, false)), ..Self::default() }
    }

    pub fn delete_under(prefix: &str) -> Self {
        Self { delete: Some(span(prefix, true)), ..Self::default() }
    }
}

#[derive(Clone, Message)]
pub struct Comparison {
    /// 2 is "less than".
    #[prost(int32, tag = "1")]
    pub result: i32,
    /// 2 is the revision at which the key was last modified.
    #[prost(int32, tag = "2")]
    pub target: i32,
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "6")]
    pub modified: u64,
}

#[derive(Clone, Message)]
pub struct Transaction {
    #[prost(message, optional, tag = "1")]
    pub condition: Option<Comparison>,
    #[prost(message, repeated, tag = "2")]
    pub operations: Vec<Operation>,
}

#[derive(Message)]
pub struct Transacted {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
}

#[derive(Clone, Message)]
pub struct Watch {
    #[prost(message, required, tag = "1")]
    pub create: Span,
}

#[derive(Message)]
pub struct Event {
    #[prost(bool, tag = "1")]
    pub deleted: bool,
    #[prost(message, required, tag = "2")]
    pub entry: KeyValue,
}

#[derive(Message)]
pub struct Watched {
    #[prost(bool, tag = "4")]
    pub cancelled: bool,
    #[prost(uint64, tag = "5")]
    pub compacted: u64,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

/// The seconds of a lease that is asked for, or the id of one that is renewed or revoked.
#[derive(Clone, Message)]
pub struct Number {
    #[prost(int64, tag = "1")]
    pub number: i64,
}

#[derive(Message)]
pub struct Leased {
    #[prost(int64, tag = "2")]
    pub id: i64,
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

#[derive(Message)]
pub struct Nothing {}

#[derive(Clone, Message)]
pub struct Credentials {
    #[prost(string, tag = "1")]
    pub user: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Message)]
pub struct Authenticated {
    #[prost(string, tag = "2")]
    pub token: String,
}
