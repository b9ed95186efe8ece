//! CSRF protection for batches that are sent as forms.

use tower_http_batch::BatchLayer;

use crate::support::*;

#[tokio::test]
async fn allow_any_origin_lets_every_form_in() {
    let app = app(BatchLayer::new().allow_any_origin());
    for header in [
        ("origin", "https://other.test"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        let request = with(post("/batch", FORM, r#"[{"relative_url":"a"}]"#), &[header]);
        assert_eq!(send(&app, request).await.codes(), [200], "{header:?}");
    }
}

#[test]
#[should_panic(expected = "allow_any_origin()")]
fn a_star_as_an_origin_names_the_setting_for_it() {
    let _ = BatchLayer::new().allow_origin("*");
}

#[tokio::test]
async fn forms_from_other_origins_are_rejected_unless_allowed() {
    let app = app(BatchLayer::new().allow_origin("https://app.test"));
    for (media, headers, status) in [
        (FORM, &[("origin", "https://evil.test")][..], 403),
        (FORM, &[("origin", "null")], 403),
        (FORM, &[("origin", "http://api.test:81")], 403),
        (FORM, &[("sec-fetch-site", "same-site")], 403),
        (
            "Text/Plain; application/json",
            &[("sec-fetch-site", "cross-site")],
            403,
        ),
        (FORM, &[], 200),
        (FORM, &[("origin", "http://api.test")], 200),
        (
            FORM,
            &[
                ("origin", "https://app.test"),
                ("sec-fetch-site", "cross-site"),
            ],
            200,
        ),
        ("application/json", &[("origin", "https://evil.test")], 200),
    ] {
        let request = with(post("/batch", media, r#"[{"relative_url":"a"}]"#), headers);
        assert_eq!(
            send(&app, request).await.status,
            status,
            "{media} {headers:?}"
        );
    }
}
