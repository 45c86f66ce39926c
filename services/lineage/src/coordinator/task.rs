//! One attempt at a task, and what comes of it.

use std::sync::mpsc::SyncSender;
use std::time::Duration;

use pagewell_cluster::internal::call_worker;
use pagewell_pager::warn;
use pagewell_rpc::{Cancellation, Limits};
use pagewell_sets::internal::error;

use super::Coordinator;
use super::state::{Failure, State};
use super::watch::Contact;
use crate::execute::Stream;
use crate::ids::{SetId, TaskId};
use crate::protocol::{Ending, Message, Order, Serial, ToAgent};
use crate::{Error, ErrorKind, Result};

/// A task that fails for a worker's sake is tried so often. One whose inputs have moved did not start, and gets more.
const MOST_ATTEMPTS: u32 = 5;
const MOST_EMPTY_ATTEMPTS: u32 = 40;
/// The pause before the next attempt doubles, up to the second. The second attempt needs none.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MOST_PAUSE: Duration = Duration::from_millis(500);
/// So much of the end of its standard error is kept, for the error of a recomputation.
const LAST_WORDS_BYTES: usize = 300;

type Messages = Option<SyncSender<Option<Message>>>;

impl State {
    /// All who wait for the task give up. Whoever comes later has it tried again.
    pub fn fail(&mut self, task: TaskId, failure: &Failure) {
        let waiting =
            self.claims.values_mut().filter(|claim| claim.trace.tasks.contains_key(&task));
        waiting.for_each(|claim| claim.failure = Some(failure.clone()));
    }

    fn recomputation_error(
        &self,
        task: TaskId,
        output: usize,
        kind: ErrorKind,
        cause: std::fmt::Arguments,
    ) -> Failure {
        let title = self.graph.title(SetId { job: task.job, output });
        Failure::Error(error(
            kind,
            format_args!("{title} was lost, and its job {} {cause}", task.job),
        ))
    }
}

fn is_passing(error: &Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), Disconnected | Io | NoRoom | Damaged | Budget)
}

fn attempt(
    contact: &Contact,
    order: &Order,
    limits: Limits,
    messages: &Messages,
    last_words: &mut Vec<u8>,
) -> Result<(Ending, Serial)> {
    let mut talk = call_worker(&contact.line, &ToAgent::Run, limits)?;
    talk.send(order)?;
    while let Some(message) = talk.expect::<Option<Message>>()? {
        match (messages, message) {
            (Some(messages), message) => drop(messages.send(Some(message))),
            (None, Message(Stream::Error, bytes)) => {
                last_words.extend(bytes);
                last_words.drain(..last_words.len().saturating_sub(LAST_WORDS_BYTES));
            }
            (None, _) => {}
        }
    }
    Ok((talk.expect()?, talk.finish()?))
}

impl Coordinator {
    pub fn conduct(
        &self,
        contact: &Contact,
        order: &Order,
        cancellation: Cancellation,
        messages: Messages,
    ) {
        let (task, mut last_words) =
            (TaskId { job: order.work.id, partition: order.partition }, Vec::new());
        let limits = Limits { deadline: None, cancellation: Some(cancellation.clone()) };
        let (ending, serial) = attempt(contact, order, limits, &messages, &mut last_words)
            .unwrap_or_else(|error| (Ending::Error(error), Serial::default()));
        let mut state = self.caught_up(contact, serial);
        let (failures, is_first) = (
            state.setbacks.get(&task).map_or(0, |&(count, _)| count) + 1,
            order.expected.is_none(),
        );
        let mut again = None;
        let failure = match ending {
            _ if cancellation.is_cancelled() => None,
            Ending::Done(written) => {
                state.submissions.get_mut(&task.job).map(|own| own.done.insert(task.partition, written));
                None
            }
            Ending::Lacked(_) if failures < MOST_EMPTY_ATTEMPTS => {
                again = Some(None);
                None
            }
            Ending::Error(cause) if is_passing(&cause) && failures < MOST_ATTEMPTS => {
                warn(format_args!("the task {task} is run again: {cause}"));
                again = Some(Some(contact.worker));
 None
            }
            Ending::Failed(status) if is_first => Some(Failure::Status(status)),
            Ending::Lacked(cause) | Ending::Error(cause) if is_first => Some(Failure::Error(cause)),
            Ending::Lacked(cause) | Ending::Error(cause) => Some(state.recomputation_error(task, 0, cause.kind(), format_args!("cannot run again: {cause}"))),
            Ending::Failed(status) => Some(state.recomputation_error(task, 0, ErrorKind::Recomputation, format_args!(
                "has ended with status {status} when it ran again, saying {:?}", String::from_utf8_lossy(&last_words).trim()
            ))),
            Ending::Diverged(output) => Some(state.recomputation_error(task, output, ErrorKind::Recomputation, format_args!(
                "is not deterministic: it has made other bytes in partition {} this time. Run it anew with --durable", task.partition
            ))),
        };
        if let Some(failure) = failure {
            // Whoever needs only its other outputs has them by now.
            state.retrace();
            state.fail(task, &failure);
        }
        if let Some(avoided) = again {
            state.setbacks.insert(task, (failures, avoided));
            drop(state);
            let doublings = failures.checked_sub(2).map(|count| 2_u32.saturating_pow(count));
            std::thread::sleep(FIRST_PAUSE.saturating_mul(doublings.unwrap_or(0)).min(MOST_PAUSE));
            state = self.state();
        }
        state.running.remove(&task);
        self.dispatch(&mut state);
        messages.map(|messages| messages.try_send(None));
    }
}
