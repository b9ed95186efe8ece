//! Where OData's dialects differ. A preset fills these in, and no other code knows its name.

use crate::wire::preferences::Continuation;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rules {
    pub(super) ids_in_any_case: bool,
    /// A call may depend on one that stands after it.
    pub(super) forward_dependencies: bool,
    /// A string body may be base64 of text or JSON, and answers use the standard alphabet.
    pub(super) sdk_base64: bool,
    /// A multipart answer has status 202.
    pub(super) accepted: bool,
    /// The version's header is that of OData 2.
    pub(super) version_2: bool,
    pub(super) errors: ErrorShape,
    /// What a batch does after an error, unless `Prefer` says.
    pub(super) after_error: AfterError,
    /// A change set is only a run of calls, and each call has a top-level part in the answer.
    pub(super) flat: bool,
    /// A batch that an error has stopped has that error's status.
    pub(super) status_of_error: bool,
    /// The message of a change set's error starts with the failed call's index.
    pub(super) index_in_error: bool,
    /// A failed change set's error part stands in a change set of its own.
    pub(super) nests_error: bool,
    /// Away from `$batch`, the query says whether a request is a batch.
    pub(super) selector: Option<Selector>,
}

impl Rules {
    /// Whether the first error stops a batch. `by_version` is what the protocol says of its form.
    pub(super) fn stops(self, preference: Option<&Continuation>, by_version: bool) -> bool {
        match (preference, self.after_error) {
            (Some(preference), _) => !preference.continues,
            (None, AfterError::ByVersion) => by_version,
            (None, rule) => rule == AfterError::Stop,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum ErrorShape {
    /// `{"error": {"code", "message"}}`
    #[default]
    Plain,
    /// `{"error": {"code", "message": {"lang", "value"}}}`
    Verbose,
    /// The same under `odata.error`, with the code in a header too.
    Storage,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum AfterError {
    /// It stops if it is multipart and names version 4.
    #[default]
    ByVersion,
    Stop,
    Continue,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Selector {
    /// The parameter and value that a batch has.
    pub(super) name: &'static str,
    pub(super) value: &'static str,
    /// The parameters that calls do not inherit.
    pub(super) own: &'static [&'static str],
}
