//! The codes of `regenerating-codes`, as a pool uses them: which it may have, and how its owner asks for one.

mod allowed;
mod cache;
mod request;

pub use allowed::{FAMILIES, all_allowed, breaks_secrecy, check, flags};
pub use cache::code_for;
pub use regenerating_codes::internals::gf;
pub use regenerating_codes::internals::rows::{
    Decoder, Family, Have, Helper, Params, Regeneration, Role, Roles, RowCode,
};
pub use request::Request;
