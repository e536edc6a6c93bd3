//! Writes protobuf, with no code in common with the sensor.

/// A protobuf message, built field by field.
#[derive(Clone, Default)]
pub struct Message(pub Vec<u8>);

impl Message {
    fn varint(mut self, mut value: usize) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    pub fn number(self, field: usize, value: usize) -> Self {
        self.varint(field << 3).varint(value)
    }

    pub fn bytes(self, field: usize, value: impl AsRef<[u8]>) -> Self {
        let mut message = self.varint(field << 3 | 2).varint(value.as_ref().len());
        message.0.extend(value.as_ref());
        message
    }

    pub fn map(self, field: usize, pairs: &[(&str, &str)]) -> Self {
        pairs
            .iter()
            .fold(self, |message, (key, value)| message.bytes(field, with(1, key).bytes(2, value)))
    }

    /// As gRPC sends it.
    pub fn framed(&self) -> Vec<u8> {
        [&[0][..], &(self.0.len() as u32).to_be_bytes(), &self.0].concat()
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub fn with(field: usize, value: impl AsRef<[u8]>) -> Message {
    Message::default().bytes(field, value)
}
