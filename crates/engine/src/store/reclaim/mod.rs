//! Giving space back: copying live bytes out of segments, and freeing what deleted snapshots held.

mod compactor;
mod copier;
mod freer;
mod gathering;
mod growth;
mod live;
mod rescue;
mod twins;
mod victims;

pub use compactor::Compactor;
pub use copier::Copier;
pub use freer::Freer;
pub use rescue::Assessment;
pub use victims::Urgency;
