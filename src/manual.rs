//! The manual: how to place the layer, choose its limits and serve each format.
//!
//! Start with [`layers`] and [`limits`]. If you have a client library, look it up in [`clients`].

/// A module for each page in `docs/`.
///
/// The pages link to each other's files. Of two definitions of a link the first counts, so those
/// here lead to the modules instead. The snippets are tested when all features are on.
macro_rules! pages {
    ($($page:ident),*) => {
        pages!(@with concat!($("[", stringify!($page), "]: crate::manual::", stringify!($page), "\n"),*); $($page),*);
    };
    (@with $links:expr; $($page:ident),*) => {$(
        #[doc = $links]
        #[cfg_attr(
            any(
                not(doctest),
                all(feature = "amazon", feature = "axum", feature = "client", feature = "hyper-service", feature = "odata")
            ),
            doc = include_str!(concat!("../docs/", stringify!($page), ".md"))
        )]
        pub mod $page {}
    )*};
}

pages!(
    layers,
    limits,
    clients,
    multipart,
    json,
    odata,
    amazon,
    custom,
    testing,
    gather,
    performance,
    robustness,
    architecture
);
