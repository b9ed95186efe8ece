use crate::shapes;
use crate::support::*;

#[test]
fn memory_is_linear_on_awkward_shapes() {
    let ran = Counter::default();
    let counter = ran.clone();
    let app = shapes::app(move || _ = counter.add());
    for (usual, large) in shapes::all(1).into_iter().zip(shapes::all(10)) {
        let [usual, large] = [&usual, &large].map(|shape| {
            let before = ran.get();
            let (answer, heap) = metered(&app, shape.request());
            let (name, text) = (shape.name, answer.text());
            assert_eq!(ran.get() - before, shape.calls, "{name}: {text:.400}");
            (name, heap)
        });
        // Buffers that double may take up to twice their share.
        let is_linear = large.1.bytes_max < 20 * usual.1.bytes_max
            && large.1.bytes_total < 20 * usual.1.bytes_total
            && large.1.count_total < 12 * usual.1.count_total;
        assert!(
            is_linear && large.1.bytes_max < 32 << 20,
            "{usual:?} {large:?}"
        );
    }
}
