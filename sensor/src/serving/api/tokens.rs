//! The tokens that the API accepts: those from files, and those of logins.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq as _;
use utoipa::ToSchema;

const MAX_LOGINS: usize = 1024;
/// A login ends when it has not been used for this long.
pub const IDLE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, PartialOrd, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Reader,
    Admin,
}

/// Tokens are kept and compared as digests, so that not even a length shows in the time taken.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token.trim()).into())
    }
}

pub struct Tokens {
    fixed: Vec<(Digest, Role)>,
    logins: Mutex<HashMap<Digest, (Role, Instant)>>,
}

impl Tokens {
    pub fn new(tokens: &[(String, Role)]) -> Self {
        let fixed = tokens.iter().map(|(token, role)| (Digest::of(token), *role)).collect();
        Self { fixed, logins: Mutex::default() }
    }

    pub fn fixed_role(&self, token: Digest) -> Option<Role> {
        let matching = self.fixed.iter().filter(|(known, _)| known.0.ct_eq(&token.0).into());
        matching.map(|(_, role)| *role).reduce(|a, b| if a < b { a } else { b })
    }

    pub fn role(&self, token: Digest, now: Instant) -> Option<Role> {
        self.fixed_role(token).or_else(|| {
            let mut logins = self.logins.lock();
            let (role, used) = logins.get_mut(&token).filter(|(_, used)| now < *used + IDLE)?;
            *used = now;
            Some(*role)
        })
    }

    /// Adds a login. If its role has too many, the one that was used longest ago ends.
    pub fn log_in(&self, token: Digest, role: Role, now: Instant) {
        let mut logins = self.logins.lock();
        // By role, so that a reader's logins cannot end an administrator's.
        let peers = || logins.iter().filter(|(_, (theirs, _))| *theirs == role);
        if peers().count() >= MAX_LOGINS
            && let Some((&oldest, _)) = peers().min_by_key(|(_, (_, used))| *used)
        {
            logins.remove(&oldest);
        }
        logins.insert(token, (role, now));
    }

    /// False if this is not the token of a login.
    pub fn log_out(&self, token: Digest) -> bool {
        self.logins.lock().remove(&token).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_ends_after_five_idle_minutes_and_a_files_token_never() {
        let start = testbed::some_instant();
        let tokens = Tokens::new(&[("file".to_owned(), Role::Admin)]);
        tokens.log_in(Digest::of("login"), Role::Reader, start);
        let is_valid = |token, second| {
            tokens.role(Digest::of(token), start + Duration::from_secs(second)).is_some()
        };
        assert_eq!(
            [299, 598, 898, 899].map(|it| is_valid("login", it)),
            [true, true, false, false]
        );
        assert!(is_valid("file", 1_000_000));
    }

    #[test]
    fn too_many_logins_end_the_one_of_their_role_that_was_used_longest_ago() {
        let start = testbed::some_instant();
        let at = |millis| start + Duration::from_millis(millis);
        let tokens = Tokens::new(&[]);
        tokens.log_in(Digest::of("admin"), Role::Admin, at(0));
        for number in 1..=MAX_LOGINS as u64 {
            tokens.log_in(Digest::of(&number.to_string()), Role::Reader, at(number));
        }
        tokens.role(Digest::of("1"), at(2000));
        tokens.log_in(Digest::of("last"), Role::Reader, at(2000));
        assert_eq!(
            ["admin", "1", "2", "3", "last"]
                .map(|it| tokens.role(Digest::of(it), at(2000)).is_some()),
            [true, true, false, true, true]
        );
    }
}
