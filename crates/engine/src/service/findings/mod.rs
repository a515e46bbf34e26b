//! What maintenance has found and done, for commands and `status` to read. One lock guards it all, so that `status`
//! never sees one part ahead of another.

mod all;
mod damage;
mod folders;
mod lost_files;
mod progress;
mod repair_run;
mod rounds;
mod scrub;
mod work;

pub use all::Findings;
pub use damage::Damage;
pub use lost_files::LostFile;
pub use progress::{Task, TaskKind};
pub use repair_run::RepairRun;
pub use work::Repair;
