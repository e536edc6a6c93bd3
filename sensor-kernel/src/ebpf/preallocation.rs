//! Makes the maps safe for kernels before Linux 6.1.
//!
//! There a tracepoint program that allocates a map's entries as it runs can deadlock. The kernel warns
//! of that and taints itself, and with `panic_on_warn` it stops. The loader cannot change a map's flags,
//! so a copy of the object is changed.

use anyhow::{Context as _, Result};
use object::{Object as _, ObjectSection as _, ObjectSymbol as _};

/// The maps that grow, each with the entries that it gets. All of their memory is taken at once, so
/// there are fewer than usual.
const MAPS: [(&str, u32); 3] =
    [("PROCESSES", 1 << 14), ("THREADS", 1 << 16), ("CONTAINERS", 1 << 13)];
/// Where `max_entries` is in a map's definition. `map_flags` follows it.
const MAX_ENTRIES: usize = 12;

/// Whether a kernel of this release, as `uname -r` prints it, needs its maps preallocated.
pub fn is_needed(release: &str) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit()).take(2);
    numbers.map(|number| number.parse().unwrap_or(0u32)).lt([6, 1])
}

/// A copy of the object in which the maps that tracepoints use are preallocated.
pub fn apply(original: &[u8]) -> Result<Vec<u8>> {
    let file = object::File::parse(original)?;
    let section = file.section_by_name("maps").and_then(|section| section.file_range());
    let (section_start, _) = section.context("the eBPF object has no maps")?;
    let mut copy = original.to_vec();
    for (name, entries) in MAPS {
        let map = file.symbol_by_name(name).context(name)?;
        let at = (section_start + map.address()) as usize + MAX_ENTRIES;
        let fields = copy.get_mut(at..).and_then(|rest| rest.first_chunk_mut::<8>());
        let fields =
            fields.with_context(|| format!("the eBPF object ends before its map {name}"))?;
        let no_flags = 0;
        *fields = bytemuck::cast([entries, no_flags]);
    }
    Ok(copy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_kernels_before_6_1_need_it() {
        for release in ["5.14.0-427.el9.x86_64", "5.15.0-91-generic", "6.0.19", "6.0-rc1"] {
            assert!(is_needed(release), "{release}");
        }
        for release in ["6.1.0-18-amd64", "6.12.9+bpo-amd64", "7.0"] {
            assert!(!is_needed(release), "{release}");
        }
    }
}
