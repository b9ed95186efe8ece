//! Spans at a level that is a setting.

/// Like `tracing::span!`, whose own level must be a constant.
macro_rules! span_at {
    ($level:expr, $($rest:tt)*) => {
        match $level {
            tracing::Level::ERROR => tracing::error_span!($($rest)*),
            tracing::Level::WARN => tracing::warn_span!($($rest)*),
            tracing::Level::INFO => tracing::info_span!($($rest)*),
            tracing::Level::DEBUG => tracing::debug_span!($($rest)*),
            tracing::Level::TRACE => tracing::trace_span!($($rest)*),
        }
    };
}

pub(crate) use span_at;
