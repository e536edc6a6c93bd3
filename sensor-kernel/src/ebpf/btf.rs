//! Looks up the fields of structures in BTF, the kernel's description of its own types.
//!
//! The crates for this decode all of its 150,000 types first, which delays every start of the sensor.
//! Here one pass notes where each type begins, and only those that are asked for are read.

use anyhow::{Context as _, Result, bail, ensure};

const MAGIC: u16 = 0xeb9f;
/// A type begins with three words: its name, its kind and count, and its size or the type it refers to.
/// A member has three too: its name, its type and its offset.
const RECORD: usize = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// `typedef`, `volatile`, `const`, `restrict`, and a tag.
const ALIASES: [u32; 5] = [8, 9, 10, 11, 18];
/// How deep aliases, and members without a name, may be nested.
const MAX_DEPTH: usize = 16;

type Word = [u8; 4];

pub struct Btf {
    words: Vec<Word>,
    strings: Vec<u8>,
    /// Where each type begins among the words. The first has the id 1.
    starts: Vec<usize>,
    /// For each structure, where its name is among the strings, and where it begins among the words.
    structures: Vec<(u32, usize)>,
}

/// The three words of the type or the member that begins `at`.
fn record(words: &[Word], at: usize) -> Option<[u32; RECORD]> {
    Some(bytemuck::cast(*words.get(at..)?.first_chunk::<RECORD>()?))
}

fn kind(info: u32) -> u32 {
    info >> 24 & 0x7f
}

fn count(info: u32) -> usize {
    (info & 0xff_ffff) as usize
}

/// How many words follow a type's own three.
fn trailing(info: u32) -> Result<usize> {
    Ok(match kind(info) {
        2 | 7..=12 | 16 | 18 => 0,
        1 | 14 | 17 => 1,
        3 => 3,
        6 | 13 => 2 * count(info),
        STRUCT | UNION | 15 | 19 => 3 * count(info),
        other => bail!("it has a type of the unknown kind {other}"),
    })
}

impl Btf {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let header = bytes.first_chunk::<24>().filter(|it| it.starts_with(&MAGIC.to_ne_bytes()));
        let [_, header_len, types_at, types_len, strings_at, strings_len]: [u32; 6] =
            bytemuck::cast(*header.context("it is not BTF")?);
        let section = |offset: u32, length: u32| {
            bytes.get(header_len as usize + offset as usize..)?.get(..length as usize)
        };
        let Some((types, strings)) =
            section(types_at, types_len).zip(section(strings_at, strings_len))
        else {
            bail!("it ends early");
        };
        let (words, _) = types.as_chunks();
        let mut starts = Vec::new();
        let mut structures = Vec::new();
        let mut at = 0;
        while let Some([name, info, _]) = record(words, at) {
            starts.push(at);
            if kind(info) == STRUCT {
                structures.push((name, at));
            }
            at += RECORD + trailing(info)?;
        }
        ensure!(at == words.len(), "its last type ends early");
        Ok(Self { words: words.to_vec(), strings: strings.to_vec(), starts, structures })
    }

    fn has_string(&self, start: u32, name: &str) -> bool {
        let start = start as usize;
        self.strings.get(start + name.len()) == Some(&0)
            && self.strings.get(start..).is_some_and(|rest| rest.starts_with(name.as_bytes()))
    }

    /// Where the first structure of this name begins. That is the core kernel's.
    pub fn structure(&self, name: &str) -> Option<usize> {
        self.structures.iter().find(|(start, _)| self.has_string(*start, name)).map(|(_, at)| *at)
    }

    /// Where the type with this id begins, or the one that it is an alias of.
    fn resolve(&self, mut id: u32) -> Option<usize> {
        for _ in 0..MAX_DEPTH {
            let at = *self.starts.get((id as usize).checked_sub(1)?)?;
            let [_, info, target] = record(&self.words, at)?;
            if !ALIASES.contains(&kind(info)) {
                return Some(at);
            }
            id = target;
        }
        None
    }

    /// A member's type, and its offset in bytes. A bit field has none.
    fn member(&self, at: usize, name: &str, depth: usize) -> Option<(u32, u32)> {
        let [_, info, _] = record(&self.words, at)?;
        if ![STRUCT, UNION].contains(&kind(info)) || depth > MAX_DEPTH {
            return None;
        }
        (1..=count(info)).map(|number| at + RECORD * number).find_map(|member| {
            let [name_at, id, bits] = record(&self.words, member)?;
            // The top byte has the width of a bit field.
            if bits % 8 != 0 || bits >> 24 != 0 {
                return None;
            }
            let offset = bits / 8;
            if name_at != 0 {
                return self.has_string(name_at, name).then_some((id, offset));
            }
            let (id, inner) = self.member(self.resolve(id)?, name, depth + 1)?;
            Some((id, offset + inner))
        })
    }

    /// The offset of a field such as `f_path.dentry` in the structure that begins `at`.
    pub fn offset(&self, at: usize, path: &str) -> Option<u32> {
        let (name, rest) = path.split_once('.').unwrap_or((path, ""));
        let (id, offset) = self.member(at, name, 0)?;
        if rest.is_empty() {
            Some(offset)
        } else {
            Some(offset + self.offset(self.resolve(id)?, rest)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct s { int a; union { const struct t b; }; int c: 3; }`, where `struct t { int a, b; }`.
    fn sample() -> Vec<u8> {
        let strings = b"\0a\0b\0c\0s\0t\0";
        let [a, b, c, s, t] = [1, 3, 5, 7, 9];
        let types = [
            &[0, 1 << 24, 4, 32][..],
            &[s, 12 << 24, 1],
            &[t, STRUCT << 24 | 2, 8, a, 1, 0, b, 1, 32],
            &[0, 10 << 24, 3],
            &[0, UNION << 24 | 1, 8, b, 4, 0],
            &[s, 1 << 31 | STRUCT << 24 | 3, 24, a, 1, 0, 0, 5, 64, c, 1, 3 << 24 | 128],
        ]
        .concat();
        let length = 4 * types.len() as u32;
        let header = [1 << 16 | u32::from(MAGIC), 24, 0, length, length, strings.len() as u32];
        [bytemuck::cast_slice(&header), bytemuck::cast_slice(&types), &strings[..]].concat()
    }

    #[test]
    fn a_field_is_found_through_unnamed_members_and_aliases() {
        let btf = Btf::parse(&sample()).unwrap();
        let offset = |path| btf.offset(btf.structure("s").unwrap(), path);
        assert_eq!(
            ["a", "b", "b.b", "c", "a.a", "t"].map(offset),
            [Some(0), Some(8), Some(12), None, None, None]
        );
        assert_eq!(btf.structure("a"), None);
    }

    #[test]
    fn a_file_that_is_cut_short_is_refused() {
        let whole = sample();
        assert!((0..whole.len()).all(|length| Btf::parse(&whole[..length]).is_err()));
    }
}
