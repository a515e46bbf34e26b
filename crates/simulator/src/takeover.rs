//! Two mounts of one pool. The later takes over, and the earlier goes on without knowing.

use rand::RngExt;

use super::disk::Files;
use super::model;
use super::run::{Outcome, Run, ensure};
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::service::Service;

impl Run {
    pub fn second_mount(&mut self) -> Outcome {
        if self.fragile || !self.impaired.is_empty() {
            return Ok(());
        }
        self.note(format_args!("a second mount takes over"));
        let (earlier, earlier_model) = (self.service.clone(), self.model.clone());
        self.remount()?;
        let committed = self.service.fs().store().commit();
        let has_taken_over = committed.is_ok();
        self.acknowledge("the first commit", committed)?;
        if !has_taken_over {
            return Ok(());
        }
        for _ in 0..12 {
            self.work()?;
            let needed = self.files_in_use()?;
            let op = earlier_model.random_op(&mut self.rng);
            go_on(&earlier, &op, self.rng.random_range(0..6))?;
            ensure(self.files_in_use()? == needed, || "a superseded mount changed its successor's files".into())?;
        }
        // Nothing tells this mount of the shards that the earlier one has left behind. `scrub` and `repair` look.
        self.service.request_comparison();
        self.verify().map(|_| ())
    }

    /// On each disk, all but the shards and logs that the present mount's commit does not name.
    fn files_in_use(&self) -> Outcome<Vec<Files>> {
        let segments = self.service.fs().store().commit_view().segments(SegmentId::FIRST, None, usize::MAX);
        let segments = segments.map_err(|error| error.to_string())?;
        let is_in_use = |name: &Name| match name {
            Name::Shard(id) => segments.iter().any(|descriptor| descriptor.id == *id),
            Name::Log { term, .. } => *term == self.pool().commits.log_term(),
            _ => true,
        };
        let mut all: Vec<Files> = self.disks.iter().map(|disk| disk.state.lock().image.files.clone()).collect();
        all.iter_mut().for_each(|files| files.retain(|name, _| is_in_use(name)));
        Ok(all)
    }
}

fn go_on(superseded: &Service, op: &model::Op, choice: u32) -> Outcome {
    let (fs, store) = (superseded.fs(), superseded.fs().store());
    match choice {
        0..3 => {
            let _ = model::apply(fs, op);
            let has_news = !store.transactions.is_durable();
            ensure(!has_news || store.sync().is_err(), || "a superseded mount acknowledged an fsync".into())?;
        }
        3 => {
            superseded.request_comparison();
            (0..4).for_each(|_| _ = superseded.maintain(true));
        }
        4 => _ = superseded.tidy(true),
        _ => fs.pool().watch(),
    }
    Ok(())
}
