//! OData's two forms.

mod dialects;
mod links;
mod protocol;
