//! The host names under which clients know this server.

use std::collections::HashSet;

use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::uri::Authority;

use crate::wire::{list, strip_prefix_ignore_case};

#[derive(Debug)]
pub(crate) struct Hosts {
    /// The host names, in lower case and without ports.
    names: HashSet<String>,
    authorities: Vec<Authority>,
}

impl Hosts {
    /// Collects the envelope's own host, its forwarded hosts, and the configured hosts.
    pub(crate) fn new(envelope: &Parts, configured: &[String]) -> Self {
        let listed = |name| {
            let values = envelope.headers.get_all(name).iter();
            values.flat_map(|value| list(value.as_bytes()))
        };
        let forwarded = listed(FORWARDED.as_str())
            .flat_map(|element| element.split(|&byte| byte == b';'))
            .filter_map(|pair| strip_prefix_ignore_case(pair.trim_ascii(), "host="))
            .map(|host| match host {
                [b'"', host @ .., b'"'] => host,
                host => host,
            });
        let authorities = listed(HOST.as_str())
            .chain(envelope.uri.authority().map(|own| own.as_str().as_bytes()))
            .chain(listed("x-forwarded-host"))
            .chain(forwarded)
            .chain(configured.iter().map(String::as_bytes));
        let authorities: Vec<_> = authorities.filter_map(parse).collect();
        let names = authorities
            .iter()
            .map(|own| own.host().to_ascii_lowercase());
        Self {
            names: names.collect(),
            authorities,
        }
    }

    /// Returns whether `authority` has one of the host names, with any port.
    pub(crate) fn contains(&self, authority: &[u8]) -> bool {
        parse(authority)
            .is_some_and(|other| self.names.contains(&other.host().to_ascii_lowercase()))
    }

    /// Returns whether `authority` is one of the hosts including its port, which is how origins are
    /// compared.
    pub(crate) fn contains_exactly(&self, authority: &[u8]) -> bool {
        parse(authority).is_some_and(|other| self.authorities.contains(&other))
    }
}

fn parse(authority: &[u8]) -> Option<Authority> {
    if authority.contains(&b'@') {
        return None;
    }
    Authority::try_from(authority).ok()
}
