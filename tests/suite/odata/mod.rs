//! OData's two forms.

mod dialects;
mod protocol;
