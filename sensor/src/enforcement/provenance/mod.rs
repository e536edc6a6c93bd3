//! Says where a file came from.

mod image;

pub use self::image::Image;
