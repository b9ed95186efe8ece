//! Runs the calls of one batch and yields their outcomes. It does not know about formats.

use std::time::Duration;

use tracing::Level;

use crate::model::{CheckCall, Hooks, OnCall};

mod bounds;
mod dispatcher;
mod exchange;
mod failure;
mod gate;
mod group;
mod launch;
mod observe;
mod quota;
mod reader;
mod running;
mod schedule;
mod slots;
mod window;

pub(crate) use bounds::{Inner, SendBody};
pub(crate) use dispatcher::Dispatcher;
pub(crate) use launch::{Launcher, launcher};
pub(crate) use window::Streaming;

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
