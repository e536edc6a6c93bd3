//! What kind of change an event stands for, given what the file looks like afterwards.

use rustix::fs::FileType;
use sensor_kernel::fanotify::mask;

use crate::reporting::incident::Kind;

/// For a new entry that is no directory. `events` may be several that the kernel has merged.
pub fn of_creation(events: u64, kind: FileType, links: u32) -> Kind {
    // A file that is linked just after it was created has two links too, but it was opened for
    // writing.
    let was_written = events & (mask::MODIFY | mask::CLOSE_WRITE) != 0;
    match kind {
        FileType::Symlink => Kind::Symlinked,
        _ if links > 1 && !was_written => Kind::Linked,
        _ => Kind::Created,
    }
}

/// The kernel tells of a new or lost link as a change of attributes that names no entry. `links_now`
/// is `None` if the file cannot be found. `None` means that another event tells of the change.
pub fn of_attributes(names_entry: bool, links_before: u32, links_now: Option<u32>) -> Option<Kind> {
    match links_now {
        // A file of `O_TMPFILE` gets its first name, which its directory tells of.
        _ if links_before == 0 => None,
        _ if names_entry => Some(Kind::Attribute),
        Some(links) if links > links_before => Some(Kind::Linked),
        Some(links) if links == links_before => Some(Kind::Attribute),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_entry_is_a_file_a_hard_link_or_a_symlink() {
        for (events, kind, links, expected) in [
            (mask::CREATE, FileType::RegularFile, 1, Kind::Created),
            (mask::CREATE, FileType::RegularFile, 2, Kind::Linked),
            (mask::CREATE | mask::CLOSE_WRITE, FileType::RegularFile, 2, Kind::Created),
            (mask::CREATE, FileType::Symlink, 1, Kind::Symlinked),
        ] {
            assert_eq!(of_creation(events, kind, links), expected);
        }
    }

    #[test]
    fn a_change_of_the_link_count_is_no_change_of_attributes() {
        for (names_entry, links_now, expected) in [
            (true, Some(3), Some(Kind::Attribute)),
            (true, None, Some(Kind::Attribute)),
            (false, Some(2), Some(Kind::Attribute)),
            (false, Some(3), Some(Kind::Linked)),
            (false, Some(1), None),
            (false, None, None),
        ] {
            assert_eq!(of_attributes(names_entry, 2, links_now), expected);
        }
    }
}
