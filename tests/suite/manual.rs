//! The lists in the manual and in the JavaScript client agree with the source.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use http::StatusCode;
use tower_http_batch::{BatchLayer, Refusal};

use crate::support::*;

/// Returns the code of every source file under `folder`, without comments and whitespace.
fn code_in(folder: &Path) -> String {
    let mut code = String::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            code += &code_in(&path);
        } else {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.lines().filter(|line| !line.trim().starts_with("//"));
            code.extend(lines.flat_map(str::split_whitespace));
        }
    }
    code
}

/// Returns the text between each `start` and the next `end`.
fn between<'a>(text: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    let tails = text.split(start).skip(1);
    tails.map(move |tail| tail.split(end).next().unwrap())
}

/// Returns the `type` of each error that the crate's source creates.
fn error_types_in_source() -> BTreeSet<String> {
    let code = code_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    let renamed = between(&code, ".with_kind(\"", "\"");
    let named = ["Refusal::of(", "Self::of("]
        .into_iter()
        .flat_map(|start| between(&code, start, ")"))
        .filter_map(|arguments| arguments.split('"').nth(1));
    // A type that is not named comes from the status.
    let unnamed = between(&code, "Refusal::new(StatusCode::", ";")
        .filter(|statement| !statement.contains(".with_kind("))
        .map(|statement| type_of(statement.split(',').next().unwrap()));
    renamed
        .chain(named)
        .map(String::from)
        .chain(unnamed)
        .collect()
}

/// Returns the default type for the status constant of this name, such as `NOT_FOUND`.
fn type_of(constant: &str) -> String {
    let statuses = (400..600).map(|code| StatusCode::from_u16(code).unwrap());
    let mut types = statuses.map(|status| Refusal::new(status, "").kind().to_owned());
    let wanted = constant.replace('_', "");
    types
        .find(|kind| kind.eq_ignore_ascii_case(&wanted))
        .expect(constant)
}

#[test]
fn the_page_on_errors_lists_every_type() {
    let page = include_str!("../../docs/errors.md");
    let tables = page.split("## Errors of your own").next().unwrap();

    let listed = BTreeSet::from_iter(between(tables, "\n| `", "`").map(String::from));

    assert_eq!(listed, error_types_in_source());
}

fn pinned_in_manual() -> Vec<&'static str> {
    let page = include_str!("../../docs/security.md");
    let list = between(page, "```text", "```").next().unwrap();
    list.split_whitespace().collect()
}

/// Returns the strings in the array that follows the declaration of the constant `name`.
fn list_in<'a>(source: &'a str, name: &str) -> Vec<&'a str> {
    let (_, declaration) = source.split_once(&format!("const {name}")).unwrap();
    let (array, _) = declaration.split_once("];").unwrap();
    array.split('"').skip(1).step_by(2).collect()
}

#[test]
fn the_page_on_security_lists_every_pinned_header() {
    let source = include_str!("../../src/request/pinned.rs");

    assert_eq!(pinned_in_manual(), list_in(source, "PINNED"));
}

#[test]
fn the_javascript_client_has_the_servers_lists_of_headers() {
    let script = include_str!("../../js/batch-fetch.js");
    for (name, source) in [
        ("PINNED", include_str!("../../src/request/pinned.rs")),
        (
            "NOT_INHERITED",
            include_str!("../../src/request/headers.rs"),
        ),
    ] {
        assert!(!list_in(source, name).is_empty(), "{name}");
        assert_eq!(list_in(script, name), list_in(source, name), "{name}");
    }
}

#[tokio::test]
async fn a_call_cannot_set_a_header_that_the_manual_lists_as_pinned() {
    let app = app(BatchLayer::new());
    for entry in pinned_in_manual() {
        let call = format!("GET /a\r\n{}: forged", entry.replace('*', "x"));

        let slot = send(&app, batch("/batch", [call])).await.parts().remove(0);

        assert_eq!(slot.status, 200, "{entry}");
        assert!(!slot.text().contains("forged"), "{entry}");
    }
}
