//! The checks on a group that a request changes.

use sensor_policy::{Group, Origin, group_from_json};
use sensor_store::Edit;

use super::error::{ApiError, Code, invalid};

const MAX_COMMENT: usize = 1024;

pub fn editable(group: Group) -> Result<Group, ApiError> {
    match group.origin {
        Origin::Api => Ok(group),
        Origin::Kubernetes => Err(Code::NotAllowed.with(format!(
            "the group {} comes from a Kubernetes resource; change it with kubectl",
            group.name
        ))),
        Origin::File => Err(Code::NotAllowed
            .with(format!("the group {} comes from a policy file; change it there", group.name))),
    }
}

/// Checks an edited group as a policy file's would be.
pub fn put(group: &Group) -> Result<Edit, ApiError> {
    if group.comment.len() > MAX_COMMENT {
        return Err(invalid(format!("a comment may have {MAX_COMMENT} bytes")));
    }
    group_from_json(&sensor_text::text::json_line(group)).map(Edit::Put).map_err(invalid)
}
