//! Runs the calls of one batch and yields their outcomes in request order. It knows no format.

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
mod settings;
mod slots;
mod window;
mod work;

pub(crate) use bounds::{Inner, SendBody};
pub(crate) use dispatcher::Dispatcher;
pub(crate) use launch::{Launcher, launcher};
pub(crate) use settings::DispatchSettings;
pub(crate) use window::Streaming;
pub(crate) use work::Work;
