//! Which names a group may have.

use crate::SERVICE_PREFIX;

const MAX_NAME: usize = 256;

pub fn check_service_name(name: &str) -> Result<(), String> {
    let valid = name.starts_with(SERVICE_PREFIX) && check_group_name(name).is_ok();
    valid.then_some(()).ok_or_else(|| {
        format!("`{}` is not a service group, such as `nv.web`", name.escape_debug())
    })
}

pub fn check_group_name(name: &str) -> Result<(), String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || ".:_-".contains(c);
    // A service is named by its image or labels, which may contain more than a user's name may.
    let valid = match name.strip_prefix(SERVICE_PREFIX) {
        Some(service) => !service.is_empty() && super::service::sanitise(service) == service,
        None => name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(plain),
    };
    if name.len() > MAX_NAME {
        Err(format!("the group's name is longer than {MAX_NAME} bytes"))
    } else if !valid {
        Err(format!(
            "`{}` is not a group name: use a letter or digit, then letters, digits and `.:_-`",
            name.escape_debug()
        ))
    } else if name == "external" {
        Err(format!("the group name `{name}` is reserved"))
    } else {
        Ok(())
    }
}
