//! The benchmark's images.

use std::{fs, path::Path, process::Command};

use testbed::{Image, Run as _};

/// The files of this machine's required packages and of apt, which is what Debian's own image holds,
/// with the probe and nginx. A `small` one has only a few programs.
pub fn debian_sized(small: bool) -> Image {
    let mut image = Image::debian().programs(&["nginx"]).file("/opt/plain", "plain\n");
    for file in 0..100 {
        image = image.file(&format!("/secrets/{file}"), "");
    }
    if small {
        return image;
    }
    let installed =
        Command::new("dpkg-query").args(["-W", "-f=${binary:Package} ${Priority}\n"]).run().ok();
    let required = installed.lines().filter_map(|line| line.strip_suffix(" required"));
    let files =
        Command::new("dpkg-query").arg("-L").args(required).args(["apt", "libc6"]).run().ok();
    for file in files.lines().map(Path::new).filter(|file| file.is_absolute()) {
        let place = file.to_string_lossy();
        let absent = fs::symlink_metadata(image.root().join(&place[1..])).is_err();
        // An absolute link on the way would lead out of the image.
        let inside = file
            .ancestors()
            .skip(1)
            .all(|above| !fs::read_link(above).is_ok_and(|target| target.is_absolute()));
        if !absent || !inside {
            continue;
        }
        match fs::symlink_metadata(file) {
            Ok(found) if found.is_symlink() => {
                image =
                    image.symlink(&place, &fs::read_link(file).expect("a link").to_string_lossy())
            }
            Ok(found) if found.is_file() => image = image.copy(file, &place),
            _ => {}
        }
    }
    image
}

/// `/tree/<directory>/<file>`, with [`FILES_PER_DIRECTORY`] in each.
pub fn with_tree(directories: usize) -> Image {
    let files = (0..directories).flat_map(|directory| {
        (0..FILES_PER_DIRECTORY).map(move |file| format!("/tree/{directory}/{file}"))
    });
    files.fold(Image::debian(), |image, file| image.file(&file, ""))
}

pub const FILES_PER_DIRECTORY: usize = 20;
