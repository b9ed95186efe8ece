//! The top-level access token, and the parameters that belong with it.

use bytes::Bytes;

use crate::error::Refusal;
use crate::model::Draft;
use crate::runtime::YieldCounter;
use crate::wire::form;
use crate::wire::media::FORM;
use crate::wire::uri::split_target;

const TOKEN: &str = "access_token";
const PROOF: &str = "appsecret_proof";

/// The token, its signature, and the time that the signature covers.
pub(super) const CREDENTIALS: [&str; 3] = [TOKEN, PROOF, "appsecret_time"];

/// Keeps calls that have their own credentials from inheriting the top-level ones. A proof is valid
/// for only one token, so a call with its own token inherits no proof.
pub(super) async fn keep_own(calls: &mut [Result<Draft, Refusal>]) {
    let mut yield_counter = YieldCounter::default();
    for draft in calls.iter_mut().flatten() {
        let query = split_target(&draft.target).1.unwrap_or_default();
        let body = if draft.media_type().is(FORM) {
            draft.body.to_bytes()
        } else {
            Bytes::new()
        };
        for pair in form::pairs(query).chain(form::pairs(&body)) {
            let name = pair.name();
            if name == TOKEN.as_bytes() {
                draft.not_inherited.get_or_insert_default().parameters = &CREDENTIALS;
                break;
            } else if name == PROOF.as_bytes() {
                draft.not_inherited.get_or_insert_default().parameters = &CREDENTIALS[1..];
            }
            yield_counter.spend(16 + pair.0.len()).await;
        }
    }
}
