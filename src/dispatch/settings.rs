//! The layer's settings for running calls.

use std::time::Duration;

use tracing::Level;

use crate::model::{CheckCall, Hooks, OnCall};

#[derive(Clone, Debug)]
pub(crate) struct DispatchSettings {
    pub(crate) concurrency: usize,
    pub(crate) call_timeout: Option<Duration>,
    pub(crate) spawn: bool,
    pub(crate) span_level: Level,
    pub(crate) check_call: Hooks<CheckCall>,
    pub(crate) on_call: Hooks<OnCall>,
}

impl Default for DispatchSettings {
    fn default() -> Self {
        Self {
            concurrency: usize::MAX,
            call_timeout: None,
            spawn: false,
            span_level: Level::INFO,
            check_call: Hooks::default(),
            on_call: Hooks::default(),
        }
    }
}
