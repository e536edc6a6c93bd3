//! Parses the bytes that a fanotify group delivers.

use bytes::Buf as _;
use fanotify::low_level::FANOTIFY_METADATA_VERSION;

use crate::file::{FileId, Handle};

/// The size of `fanotify_event_metadata`.
pub const METADATA: usize = 24;

#[derive(Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub mask: u64,
    pub fd: i32,
    pub pid: u32,
    /// The information records that follow the metadata.
    pub info: &'a [u8],
}

/// The records of one read. It ends at the first that is malformed.
#[derive(Clone)]
pub struct Records<'a>(&'a [u8]);

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The records in the `len` bytes that were read into `buffer`. A read never gives more than
    /// fits in the buffer.
    pub fn in_first(len: usize, buffer: &'a [u8]) -> Self {
        Self(buffer.get(..len).unwrap_or(buffer))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        let mut metadata = self.0.get(..METADATA)?;
        let len = metadata.get_u32_ne() as usize;
        let version = metadata.get_u8();
        let _reserved = metadata.get_u8();
        let info_at = usize::from(metadata.get_u16_ne());
        if version != FANOTIFY_METADATA_VERSION || info_at < METADATA {
            return None;
        }
        let (record, rest) = self.0.split_at_checked(len)?;
        let info = record.get(info_at..)?;
        self.0 = rest;
        let mask = metadata.get_u64_ne();
        let fd = metadata.get_i32_ne();
        let pid = metadata.get_u32_ne();
        Some(Record { mask, fd, pid, info })
    }
}

/// An entry of a directory. The name `.` means the directory itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Named<'a> {
    pub directory: FileId,
    pub name: &'a [u8],
}

/// What an event of a group that reports by handle is about.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Subjects<'a> {
    pub file: Option<FileId>,
    /// The entry that was used; for a rename, the new one.
    pub entry: Option<Named<'a>>,
    /// The old entry of a rename.
    pub old_entry: Option<Named<'a>>,
}

impl<'a> Subjects<'a> {
    pub fn parse(mut info: &'a [u8]) -> Self {
        let mut subjects = Self::default();
        while let Some((kind, body)) = next_info(&mut info) {
            let Some((id, rest)) = file_id(body) else { continue };
            let name = rest.split(|byte| *byte == 0).next().unwrap_or_default();
            let named = Some(Named { directory: id, name });
            match kind {
                libc::FAN_EVENT_INFO_TYPE_FID => subjects.file = Some(id),
                libc::FAN_EVENT_INFO_TYPE_DFID_NAME | libc::FAN_EVENT_INFO_TYPE_NEW_DFID_NAME => {
                    subjects.entry = named;
                }
                libc::FAN_EVENT_INFO_TYPE_OLD_DFID_NAME => subjects.old_entry = named,
                _ => {}
            }
        }
        subjects
    }
}

fn next_info<'a>(info: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let mut header = info.get(..4)?;
    let kind = header.get_u8();
    let _pad = header.get_u8();
    let len = usize::from(header.get_u16_ne());
    let (whole, rest) = info.split_at_checked(len)?;
    let body = whole.get(4..)?;
    *info = rest;
    Some((kind, body))
}

/// An fsid and a `file_handle`, and what follows them.
fn file_id(mut body: &[u8]) -> Option<(FileId, &[u8])> {
    let low = body.try_get_u32_ne().ok()?;
    let high = body.try_get_u32_ne().ok()?;
    let len = body.try_get_u32_ne().ok()?;
    let kind = body.try_get_i32_ne().ok()?;
    let (handle, rest) = body.split_at_checked(len as usize)?;
    Some((FileId::new(u64::from(high) << 32 | u64::from(low), Handle::new(kind, handle)), rest))
}

#[cfg(test)]
mod tests {
    use bytes::BufMut as _;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn record(mask: u64, fd: i32, pid: u32, info: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u32_ne((METADATA + info.len()) as u32);
        bytes.put_slice(&[3, 0]);
        bytes.put_u16_ne(METADATA as u16);
        bytes.put_u64_ne(mask);
        bytes.put_i32_ne(fd);
        bytes.put_u32_ne(pid);
        bytes.put_slice(info);
        bytes
    }

    fn info(kind: u8, handle: &[u8], name: &[u8]) -> Vec<u8> {
        let len = (20 + handle.len() + name.len() + 1).next_multiple_of(4);
        let mut bytes = vec![kind, 0];
        bytes.put_u16_ne(len as u16);
        for word in [7, 1, handle.len() as u32, 0x81] {
            bytes.put_u32_ne(word);
        }
        bytes.extend([handle, name].concat());
        bytes.resize(len, 0);
        bytes
    }

    fn named<'a>(handle: &[u8], name: &'a [u8]) -> Option<Named<'a>> {
        Some(Named { directory: FileId::new(1 << 32 | 7, Handle::new(0x81, handle)), name })
    }

    #[test]
    fn a_rename_names_both_entries_and_the_file() {
        let unknown = [4, 0, 8, 0, 1, 2, 3, 4].to_vec();
        let bytes =
            [info(10, b"from", b"a\xff"), unknown, info(12, b"to", b"b"), info(1, b"file", b"")]
                .concat();
        let file = named(b"file", b"").map(|named| named.directory);
        let expected =
            Subjects { file, entry: named(b"to", b"b"), old_entry: named(b"from", b"a\xff") };
        assert_eq!(Subjects::parse(&bytes), expected);
    }

    #[test]
    fn a_malformed_record_ends_the_read() {
        let good = record(1, 5, 9, b"");
        for (what, at, value) in [
            ("no length", 0, 0),
            ("too long", 0, 200),
            ("version", 4, 2),
            ("short metadata", 6, 8),
            ("long metadata", 6, 99),
        ] {
            let mut bad = good.clone();
            bad[at] = value;
            assert_eq!(Records::new(&[&good[..], &bad, &good].concat()).count(), 1, "{what}");
        }
    }

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn whole_records_read_back_wherever_the_bytes_are_cut(
            events in vec((any::<(u64, i32, u32)>(), vec(any::<u8>(), 0..40), vec(1u8.., 1..40)), 1..5),
            cut: prop::sample::Index,
        ) {
            let encoded: Vec<_> = (events.iter())
                .map(|((mask, fd, pid), handle, name)| record(*mask, *fd, *pid, &info(2, handle, name)))
                .collect();
            let bytes = encoded.concat();
            let cut = cut.index(bytes.len() + 1);
            let whole = (1..=encoded.len()).filter(|n| encoded[..*n].concat().len() <= cut).count();
            let records: Vec<_> = Records::new(&bytes[..cut]).collect();
            prop_assert_eq!(records.len(), whole);
            for (record, (metadata, handle, name)) in records.iter().zip(&events) {
                prop_assert_eq!((record.mask, record.fd, record.pid), *metadata);
                prop_assert_eq!(Subjects::parse(record.info).entry, named(handle, name));
            }
        }

        #[test]
        fn damaged_bytes_yield_nothing_from_outside_them(damage in vec(any::<(prop::sample::Index, u8)>(), 1..6)) {
            let mut bytes = record(1, -1, 1, &[info(2, b"dir", b"name"), info(1, b"file", b"")].concat()).repeat(2);
            for (at, value) in damage {
                *at.get_mut(&mut bytes) = value;
            }
            let mut used = 0;
            for record in Records::new(&bytes) {
                used += METADATA + record.info.len();
                let name = Subjects::parse(record.info).entry.map_or(&[][..], |entry| entry.name);
                prop_assert!(name.len() <= record.info.len() && !name.contains(&0));
            }
            prop_assert!(used <= bytes.len());
        }
    }
}
