//! The manual: how to place the layer, choose its limits and serve each format.
//!
//! Start with [`axum`] or [`hyper`], and then [`limits`]. If you have a client library, look it up
//! in [`clients`].
//!
//! The [`glossary`] defines the terms that these pages use, such as *envelope*, *call* and *slot*.

/// Defines a module for each page in `docs/`.
///
/// The pages link to each other's files. The first of two link definitions wins, so the definitions
/// here make those links lead to the modules instead. The snippets are tested when all features are
/// on. Those that need sqlx are tested in its package.
macro_rules! pages {
    ($($page:ident),*; with sqlx: $($sqlx:ident),*) => {
        pages!(@modules pages!(@links $($page,)* $($sqlx,)*); $($page),*; $($sqlx),*);
    };
    (@links $($page:ident,)*) => {
        concat!($("[", stringify!($page), "]: crate::manual::", stringify!($page), "\n"),*)
    };
    (@modules $links:expr; $($page:ident),*; $($sqlx:ident),*) => {
        $(
            #[doc = $links]
            #[cfg_attr(
                any(
                    not(doctest),
                    all(feature = "amazon", feature = "axum", feature = "client", feature = "hyper-service", feature = "odata")
                ),
                doc = include_str!(concat!("../docs/", stringify!($page), ".md"))
            )]
            pub mod $page {}
        )*
        $(
            #[doc = $links]
            #[cfg_attr(not(doctest), doc = include_str!(concat!("../docs/", stringify!($sqlx), ".md")))]
            pub mod $sqlx {}
        )*
    };
}

pages!(
    glossary, axum, hyper, gateway, layers, security, sessions, calls, limits, streaming, errors, caching, logs,
    deploying, clients, browser, multipart, json, odata, amazon, custom, testing, gather, performance;
    with sqlx: transactions, shared_work
);
