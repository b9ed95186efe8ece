//! Time on awkward shapes at ten times their size.

#[path = "../../tests/suite/support/shapes.rs"]
mod shapes;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::Runtime;
use tower::ServiceExt;

use crate::work::ratio;

pub(crate) fn run(runtime: &Runtime) {
    let ran = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&ran);
    let app = shapes::app(move || _ = counter.fetch_add(1, Relaxed));
    let send = async |shape: &shapes::Shape| {
        app.clone().oneshot(shape.request()).await.unwrap();
        assert_eq!(ran.swap(0, Relaxed), shape.calls, "{}", shape.name);
    };
    println!("time at ten times the size, over that at the usual size");
    for (usual, large) in shapes::all(1).into_iter().zip(shapes::all(10)) {
        let growth = ratio(
            runtime,
            async || send(&large).await,
            async || send(&usual).await,
        );
        println!("{:36} {growth:5.1}", usual.name);
    }
}
