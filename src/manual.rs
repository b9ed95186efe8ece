//! The manual: how to place the layer, choose its limits and serve each format.
//!
//! Start with [`axum`] or [`hyper`], and read [`security`] and [`deploying`] before you go to
//! production. If you have a client library, look it up in [`clients`].
//!
//! [`calls`] defines the terms that these pages use, such as *envelope*, *call* and *slot*.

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
        concat!(
            $("[", stringify!($page), "]: crate::manual::", stringify!($page), "\n",)*
            "[layers]: crate::manual::axum#the-order-of-layers\n",
            "[sessions]: crate::manual::security#sessions-and-cookies\n",
            "[glossary]: crate::manual::calls#terms\n",
            "[caching]: crate::manual::calls#caching\n",
            "[limits]: crate::manual::deploying#limits-and-timeouts\n",
            "[logs]: crate::manual::deploying#logs-and-metrics\n",
            "[protect]: crate::manual::transactions#what-to-protect\n",
            "[failures]: crate::manual::gather#when-a-batch-fails\n",
        )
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
    axum, hyper, gateway, security, deploying, calls, errors, streaming, clients, browser, multipart,
    json, odata, amazon, custom, testing, gather;
    with sqlx: transactions, shared_work
);

// These modules keep links from other crates working.
/// See [`calls`](crate::manual::calls#caching).
#[doc(hidden)]
pub mod caching {}

/// See [`calls`](crate::manual::calls#terms).
#[doc(hidden)]
pub mod glossary {}

/// See [`axum`](crate::manual::axum#the-order-of-layers).
#[doc(hidden)]
pub mod layers {}

/// See [`deploying`](crate::manual::deploying#limits-and-timeouts).
#[doc(hidden)]
pub mod limits {}

/// See [`deploying`](crate::manual::deploying#logs-and-metrics).
#[doc(hidden)]
pub mod logs {}

/// See [`security`](crate::manual::security#sessions-and-cookies).
#[doc(hidden)]
pub mod sessions {}

/// See the page on performance in the crate's source.
#[doc(hidden)]
pub mod performance {}
